import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import torch_beltrami as tb
from tests.helpers import ROOT, close, noisy
from tests.training.helpers import QUICK
from torch_beltrami._cli import main


def ramps():
    """Images that do not depend on any random generator."""
    return [np.arange(3 * 24 * 20).reshape(24, 20, 3).astype(np.uint8) // i for i in (1, 2, 3)]


def small_net():
    torch.manual_seed(0)
    return tb.BeltramiNet(width=4, dilations=((1,),))


@pytest.fixture
def folders(tmp_path, photo):
    for role, image in (("clean", photo), ("noisy", noisy(photo))):
        (tmp_path / role).mkdir()
        pixels = image[0].clamp(0, 1).mul(255).round().byte().permute(1, 2, 0).numpy()
        for i, piece in enumerate(np.split(pixels, 4, 1)):
            Image.fromarray(piece).save(
                tmp_path / role / f"{i}.{'png' if role == 'clean' else 'bmp'}"
            )
        (tmp_path / role / "Thumbs.db").write_text("stray")
    return tmp_path / "clean", tmp_path / "noisy"


@pytest.mark.parametrize("paired", [True, False])
def test_a_layer_learns_from_pairs_or_synthetic_noise(folders, paired):
    noise = {"noisy": folders[1]} if paired else {"sigma": 25}
    result = tb.fit(tb.BeltramiDiffusion(lam=0.1), folders[0], steps=80, lr=0.1, **noise, **QUICK)
    assert result.psnr > result.initial_psnr + 2 and result.psnr > result.noisy_psnr + 6


def test_a_network_learns_over_a_range_of_noise(folders):
    result = tb.fit(small_net(), folders[0], sigma=(5, 50), steps=60, augment="all", **QUICK)
    assert result.psnr > result.initial_psnr + 0.3


def interrupted_run(path):
    net, calls = small_net(), []

    def interrupt(module, args):
        calls.append(module.training)
        if sum(calls) == 6:
            raise KeyboardInterrupt

    net.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        tb.fit(net, ramps(), sigma=20, steps=8, checkpoint=path, checkpoint_every=4, **QUICK)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    interrupted_run(path := tmp_path / "run")
    whole, resumed = small_net(), tb.BeltramiNet(width=4, dilations=((1,),))
    tb.fit(resumed, ramps(), sigma=20, steps=8, checkpoint=path, **QUICK)
    tb.fit(whole, ramps(), sigma=20, steps=8, **QUICK)
    close(resumed.state_dict(), whole.state_dict(), 0)


def test_a_checkpoint_of_the_first_format_still_resumes(tmp_path):
    path, net = shutil.copy(ROOT / "tests/data/v1/run.checkpoint", tmp_path), small_net()
    tb.fit(net, ramps(), sigma=20, steps=4, checkpoint=path, **QUICK)
    close(net.state_dict(), stored := torch.load(path)["model"], 0)
    tb.fit(net, ramps(), sigma=20, steps=8, checkpoint=path, **QUICK)
    assert torch.load(path)["done"] == 8 and not net.level.equal(stored["level"])


def test_no_failure_loses_the_checkpoint(tmp_path):
    interrupted_run(path := tmp_path / "run")
    before, options = path.read_bytes(), {"steps": 8, "checkpoint": path, **QUICK}
    with pytest.raises(FloatingPointError, match="diverged.*lower lr"):
        tb.fit(small_net(), ramps(), sigma=20, lr=1e30, checkpoint_every=1, **options)
    with pytest.raises(ValueError, match="different sigma and images"):
        tb.fit(small_net(), ramps()[::-1], sigma=30, **options)
    assert path.read_bytes() == before
    path.write_bytes(before[:-50])
    with pytest.raises(ValueError, match="damaged"):
        tb.fit(small_net(), ramps(), sigma=20, **options)
    assert path.read_bytes() == before[:-50]


def test_bad_folders_are_named(folders, tmp_path):
    def refused(message, *images, **options):
        with pytest.raises((ValueError, OSError), match=message):
            tb.fit(tb.BeltramiDiffusion(), *images, **options)

    refused("either noisy images or sigma", folders[0])
    refused("missing is not a folder", tmp_path / "missing", sigma=1)
    (tmp_path / "empty").mkdir()
    refused("no clean images in .*empty", tmp_path / "empty", sigma=1)
    Image.new("RGB", (5, 5)).save(folders[1] / "2.bmp")
    refused(r"pair 2 is unequal.*\(3, 96, 32\).*\(3, 5, 5\)", *folders)
    (folders[1] / "2.bmp").write_text("broken")
    refused("cannot read .*2.bmp", *folders)
    (folders[1] / "2.bmp").unlink()
    refused("2 has no noisy partner", *folders)


@pytest.mark.parametrize("noise", [["--noisy", "noisy"], ["--sigma", "25"], []])
def test_the_command_writes_a_model_that_denoise_uses(
    folders, noise, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    command = ["fit", "--clean", "clean", *noise, "-o", "model.pt", "--steps", "30"]
    assert main(command) == 0
    assert main(["denoise", "noisy/1.bmp", "-o", "out.png", "--model", "model.pt"]) == 0
    clean, before, after = (
        np.array(Image.open(p), float) for p in ("clean/1.png", "noisy/1.bmp", "out.png")
    )
    assert (after - clean).std() < 0.5 * (before - clean).std()
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.checkpoint"))
