"""The code of the README, the docs, the examples and the gallery runs, and does its job."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from skimage import data

import torch_beltrami as tb
from tests.helpers import ROOT, close, python, sampled, torchrun
from torch_beltrami._cli import main

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/reference/*")),
]
SLOW = (
    "README",
    "architecture",
    "command",
    "deployment",
    "learning",
    "fit",
    "FitResult",
    "AdaptiveBeltrami",
)
EXAMPLES = ROOT / "training_examples"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def write_the_inputs_of_the_commands():
    rng = np.random.default_rng(0)
    for folder, sigma in ("photos", 10), ("clean", 0), ("noisy", 20):
        Path(folder).mkdir()
        for i in range(3):
            picture = rng.normal(data.astronaut()[100 * i :][:128, 150:278], sigma)
            Image.fromarray(picture.clip(0, 255).astype("u1")).save(f"{folder}/{i}.png")
    Image.open("photos/0.png").save("photo.jpg")
    tifffile.imwrite("stack.tif", rng.poisson(30, (8, 32, 32)).astype("u2"))
    tifffile.imwrite("psf.tif", np.ones((3, 3, 3), "f4"), photometric="minisblack")
    tifffile.imwrite("terrain.tif", rng.choice([-9999, 1, 2, 3], (16, 16)).astype("f4"))


def run_command(line):
    """As it stands, but on the CPU, with few updates and with small images to check."""
    words = shlex.split(line.replace("--device cuda", "--device cpu"), comments=True)
    words += ["--steps=2"] * ("fit" in words) + ["--size=16"] * ("check" in words)
    if words[0] == "torchrun":
        torchrun(*words[words.index("-m") :])
    else:
        assert main(words[1:]) == 0, line


@pytest.mark.parametrize(
    "page", sampled(PAGES, *(x for x in PAGES if x.stem not in SLOW)), ids=lambda page: page.name
)
def test_the_code_and_the_commands_of_a_page_run(page):
    if page.name == "deployment.md" and torch.__version__ < "2.9":
        pytest.skip("needs PyTorch's present exporters")
    languages = set(re.findall(r"^```(\w+)", page.read_text("utf-8"), re.M))
    assert languages <= {"python", "sh"}, "no other kind of example would be run"
    code = "\n".join(blocks(page, "python"))
    if page.name == "architecture.md":  # Its examples change the package's tables.
        python("-c", code)
    else:
        exec(code, {})
    if page.name == "command.md":
        write_the_inputs_of_the_commands()
    for line in "".join(blocks(page, "sh")).splitlines():
        if not line.startswith("pip install"):
            run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    for path in re.findall(
        r"\b(?:benchmarks|training_examples|gallery|tests|docs)/[\w/]+\.py", text
    ):
        assert (ROOT / path).exists(), path


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *words):
        (script,) = EXAMPLES.rglob(f"{name}.py")
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [name, *words])
        names = runpy.run_path(str(script), run_name="__main__")
        return names, capsys.readouterr().out

    yield run
    torch.set_flush_denormal(False)  # The training script turns it on for the whole process.


@pytest.mark.first_case
@pytest.mark.parametrize(
    ("name", "gain"),
    [("learn_parameters", 0.1), ("steady_state", 5), ("learn_deblurring", 1), ("plug_and_play", 8)],
)
def test_an_example_restores_its_photograph(example, name, gain):
    if name == "plug_and_play":
        pytest.importorskip("torchvision")
        pytest.importorskip("deepinv")
    pairs = re.findall(r"([\d.]+) dB -> ([\d.]+) dB", example(name, "--updates=20")[1])
    assert pairs and all(float(after) > float(before) + gain for before, after in pairs)


@pytest.mark.full
def test_the_layer_in_a_resnet_is_trained_with_it(example):
    pytest.importorskip("torchvision")
    names, output = example("inside_resnet", "--updates=2")
    assert 1e-5 < abs(names["layer"].dt.item() - 1) < 0.03 and "without the layer" in output


def test_the_training_script_writes_a_model(example):
    names, output = example("train_beltrami_net", "--updates=10", "--gray")
    close(tb.load("net.pt").state_dict(), names["net"].state_dict(), 0)
    assert float(re.search(r"([\d.]+) dB", output)[1]) > 25


@pytest.mark.slow
@pytest.mark.full
def test_two_processes_learn_what_one_learns_on_the_joined_batch(example):
    torchrun(EXAMPLES / "data_parallel.py", "--updates=15")
    shared = tb.load("data_parallel.pt")
    close(
        shared.state_dict(), example("data_parallel", "--updates=15")[0]["layer"].state_dict(), 1e-4
    )
    assert (shared.beta - 10).abs().min() > 0.1


# For each script of the gallery, a result whose error is clearly below that of another.
LESSONS = {
    "clicks": ("Propagate", "Gaussian"),
    "displacement": ("guided area", "squared gradient"),
    "fourier": ("ten steps", "zero filling"),
    "large_steps": ("douglas", "aos"),
    "learn_from_pairs": ("adaptive", "layer"),
    "panorama": ("periodic=(False, True)", "periodic=False"),
    "refine_mask": ("Refine", "bilinear"),
    "scale_space": ("Beltrami", "noisy"),
    "steady_states": ("Blur", "blurred"),
    "upsample_features": ("FeatureUpsample", "bicubic"),
}


@pytest.mark.full
@pytest.mark.parametrize("script", sorted(ROOT.glob("gallery/*.py")), ids=lambda path: path.stem)
def test_a_script_of_the_gallery_runs_as_pasted_and_shows_its_lesson(script, monkeypatch):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf().axes) or pyplot.close())
    exec(script.read_text("utf-8"), names := {})
    ours, other = (names["errors"][name] for name in LESSONS[script.stem])
    assert ours < 0.9 * other and shown and all(shown)


@pytest.mark.full
@pytest.mark.parametrize("name", ["train_blind_net", "train_volume_net"])
def test_the_other_training_scripts_write_a_model(example, name):
    names, _ = example(name, "--updates=3", "-o", "net.pt")
    close(tb.load("net.pt").state_dict(), names["net"].state_dict(), 0)


@pytest.mark.full
def test_a_network_learns_to_steer_the_completion_of_depth(example):
    names, output = example("complete_depth", "--updates=20")
    nearest, untrained, steered = map(float, re.findall(r"([\d.]+) pixels", output))
    assert max(untrained, steered) < 0.8 * nearest and abs(names["model"].layer.dt - 0.8) > 1e-3


@pytest.mark.full
def test_a_network_learns_to_supply_the_guide_of_upsampling(example):
    names, output = example("upsample_depth", "--updates=10")
    bicubic, untrained, steered = map(float, re.findall(r"([\d.]+) pixels: ", output))
    assert max(untrained, steered) < 0.9 * bicubic and abs(names["model"].layer.beta - 60) > 0.1


@pytest.mark.full
def test_a_head_and_the_upsampler_learn_to_segment(example):
    pytest.importorskip("torchvision")
    names, output = example("segment", "--updates=60")
    bilinear, ours = map(float, re.findall(r"([\d.]+) % of", output))
    assert ours < 0.9 * bilinear and abs(names["up"].beta - 60) > 1


@pytest.mark.full
def test_a_head_and_the_refiner_learn_to_segment(example):
    pytest.importorskip("torchvision")
    names, output = example("refine_masks", "--updates=60")
    bilinear, ours, _ = map(float, re.findall(r"([\d.]+) % of", output))
    assert ours < 0.9 * bilinear and abs(names["refine"].beta - 45) > 1
