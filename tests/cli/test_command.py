"""The command on folders, and that it loses nothing."""

import os
import re
import types
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torch_beltrami as tb
from tests.helpers import python, torchrun
from torch_beltrami._atomic import atomic_write
from torch_beltrami._cli import main


@pytest.fixture
def photos(pixels):
    names = ["a.png", "Straße à Köln.JPG", "sub/a.png", "z.TIFF"]
    Path("in/sub").mkdir(parents=True)
    for name in names:
        Image.fromarray(pixels(16, 16, 3)).save(Path("in", name))
    for stray in ("Thumbs.db", ".DS_Store", "._a.png", "notes.txt"):
        Path("in", stray).write_text("stray")
    return set(names)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.parametrize("command", ["denoise", "smooth", "deblur --kernel gaussian:1 --sigma 5"])
def test_a_folder_is_mirrored_without_its_stray_files(run, photos, command):
    assert run(f"{command} in -o out") == ""
    assert set(contents("out")) == photos


def test_smooth_runs_the_layer_with_the_given_settings(run, pixels):
    Image.fromarray(array := pixels(9, 9)).save("in.png")
    run("smooth in.png -o out.png --beta 9 --lam 0.2 --dt 2 --steps 3 --scheme lod")
    expected = tb.BeltramiDiffusion(9, 0.2, 2, 3, scheme="lod")(torch.tensor(array)[None] / 255)
    np.testing.assert_array_equal(Image.open("out.png"), (255 * expected[0].detach()).round())


def test_a_warning_names_its_file(run, photos):
    complaint = run("smooth in/a.png -o out.png --scheme explicit --dt 0.3")
    assert re.fullmatch(r"torch-beltrami: in/a.png: warning: .*limit of 0.25.*\n", complaint)


def test_results_inside_the_input_folder_are_not_filtered_again(run, photos):
    for _ in range(2):
        run("smooth in -o in/out --overwrite")
    assert set(contents("in/out")) == photos


def test_an_output_is_replaced_only_on_request(run, photos):
    Path("out.png").write_text("precious")
    assert "--overwrite" in run("smooth in/a.png -o out.png", code=1)
    assert Path("out.png").read_text() == "precious"
    run("smooth in/a.png -o out.png --overwrite")
    assert Image.open("out.png").size == (16, 16)


@pytest.mark.parametrize(
    "command",
    [
        "smooth in -o in",
        "smooth in/a.png -o in/sub/../a.png",
        "smooth in/a.png -o soft.png",
        "smooth in/a.png -o hard.png",
        "deblur in/a.png -o in/z.TIFF --kernel in/z.TIFF",
        "fit --clean in -o in/a.png",
    ],
)
def test_an_input_is_never_overwritten(run, photos, command):
    os.symlink("in/a.png", "soft.png")
    os.link("in/a.png", "hard.png")
    before = contents(".")
    assert "is an input" in run(command, "--overwrite", code=1)
    assert contents(".") == before


def test_two_inputs_never_land_on_one_output(run, photos):
    assert "another input" in run(
        "smooth in/a.png in/sub/a.png in/z.TIFF -o out --overwrite", code=1
    )
    assert set(contents("out")) == {"z.TIFF"}
    assert "give a folder" in run("smooth in -o out.png", code=1)


def test_broken_files_are_named_and_the_rest_are_processed(run, photos):
    broken = {f"bad.{suffix}": b"no image" for suffix in ("png", "tif", "npy", "nii")}
    broken |= {
        f"cut-{name}": Path("in", name).read_bytes()[:400] for name in photos - {"sub/a.png"}
    }
    for name, data in (broken | {"empty.jpg": b""}).items():
        Path("in", name).write_bytes(data)
    np.save("in/inf.npy", np.full((4, 4), np.inf))
    complaints = run("denoise in missing.png -o out", code=1)
    assert all(name in complaints for name in [*broken, "empty.jpg", "inf.npy", "missing.png"])
    assert "Traceback" not in complaints and set(contents("out")) == photos


def test_a_failed_write_leaves_the_earlier_output(run, photos, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    run("smooth in -o out")
    before = contents("out")
    monkeypatch.setattr(os, "fsync", fail)
    complaints = run("denoise in -o out --overwrite", code=1)
    assert "torch-beltrami: out/a.png: No space left" in complaints
    assert contents("out") == before


def test_too_many_pixels_are_refused_before_decoding(run, pixels):
    Image.new("L", (1, 1)).save("bomb.png")
    data = bytearray(Path("bomb.png").read_bytes())
    data[16:24] = (100_000).to_bytes(4, "big") * 2
    data[29:33] = zlib.crc32(data[12:29]).to_bytes(4, "big")
    Path("bomb.png").write_bytes(data)
    assert re.search("10,000,000,000 pixels.*--max-pixels", run("smooth bomb.png -o out", code=1))
    tifffile.imwrite("stack.tif", pixels(5, 10, 10))
    np.save("array.npy", pixels(20, 25))
    assert (
        run("smooth stack.tif array.npy -o out --max-pixels 499", code=1).count("500 pixels") == 2
    )
    run("smooth stack.tif array.npy -o out --max-pixels 500")


@pytest.mark.parametrize(
    ("words", "message", "code"),
    [
        ("denoise in -o out --sigma -3", "--sigma: must be", 2),
        ("smooth in -o out --steps 1.5", "--steps: must be an integer", 2),
        ("smooth in -o out --device cuda:99", "cannot be used here", 2),
        ("smooth in/a.png -o out.gif", "must end in one of", 1),
        ("denoise in -o out --model in/notes.txt", "notes.txt is damaged", 1),
        ("denoise in -o out --model gone.pt", "gone.pt: No such file", 1),
        ("smooth empty -o out", "no images", 1),
        ("deblur in/a.png -o out --kernel gaussian:9", "larger than the image", 1),
    ],
)
def test_mistakes_are_explained(run, photos, words, message, code):
    Path("empty").mkdir()
    assert message in run(words, code=code)
    assert not contents("out")


@pytest.mark.parametrize("command", ["", "demo", "denoise", "smooth", "deblur", "fit"])
def test_help_shows_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert f"examples:\n  torch-beltrami {command}" in capsys.readouterr().out


def test_a_folder_run_says_what_it_skipped_and_what_noise_it_found(photos, capsys):
    Path("in/IM0001").write_bytes(bytes(128) + b"DICM")
    assert main(["denoise", "in", "-o", "out"]) == 0
    said = capsys.readouterr()
    assert "skipped in/notes.txt: it is not of a known" in said.err
    assert "skipped in/.DS_Store: it is hidden" in said.err and "IM0001: DICOM" in said.err
    levels = re.search(r"in/a.png: found noise of (.*) in its channels", said.out)[1].split(", ")
    assert list(map(float, levels)) == pytest.approx([25.5 / 12**0.5] * 3, rel=0.25)


def test_denoise_removes_faults_on_request_and_explains_its_choice(pixels, capsys):
    (image := pixels(48, 48).repeat(2, 0).repeat(2, 1))[20:22, 30:32] = 255
    np.save("in.npy", image)
    assert main("denoise in.npy -o out.npy --remove hot-pixels,stripes --explain".split()) == 0
    assert "pixels repeated 2×2 times; channel 0: " in capsys.readouterr().out
    assert np.load("out.npy").max() < 150


def test_an_interrupted_folder_is_taken_up_again(run, photos):
    run("smooth in -o out")
    whole = contents("out")
    Path("out/z.TIFF").unlink()
    Path("out/a.png").write_text("done")
    run("smooth in -o out --skip-existing")
    assert contents("out") == whole | {"a.png": b"done"}


def test_a_quiet_run_says_if_it_did_nothing(run, photos):
    assert run("smooth in -o out --skip-existing") == ""
    assert "nothing was done" in run("smooth in -o out --skip-existing")


def test_resuming_removes_what_a_killed_run_left_but_not_what_another_is_writing(run, photos):
    run("smooth in -o out")
    (left := Path("out/sub", f".{'0' * 32}.partial")).write_text("half")
    with atomic_write("out/other.bin") as file:
        file.write(b"whole")
        file.flush()
        run("smooth in -o out --skip-existing")
    assert not left.exists() and Path("out/other.bin").read_bytes() == b"whole"


def test_no_progress_bar_goes_into_a_log_and_the_noise_has_a_unit(photos, capsys):
    assert main("denoise in/a.png in/z.TIFF -o out".split()) == 0
    said = capsys.readouterr()
    assert "%|" not in said.err and "standard deviation, in levels of 8 bits" in said.out


def test_strength_reaches_the_filter(run, pixels):
    Image.fromarray(array := pixels(24, 24)).save("in.png")
    run("denoise in.png -o out.png --strength 0.5")
    np.testing.assert_array_equal(Image.open("out.png"), tb.denoise(array, strength=0.5))


def test_the_command_says_once_that_it_compiles(folder, monkeypatch, capsys):
    from torch_beltrami._kernels.numba import jit

    def run(args):
        kernel = jit.kernel(types.FunctionType(abs_of.__code__, globals()))
        return kernel(0) + kernel(0.0)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(folder))
    monkeypatch.setattr("torch_beltrami._cli.filters.smooth", run)
    for count in (1, 0):
        assert main("smooth in.png -o out.png".split()) == 0
        assert capsys.readouterr().err.count("compiling kernels") == count


def abs_of(x):
    return abs(x)


@pytest.mark.full
@pytest.mark.slow
def test_the_version_is_shown():
    assert python("-m", "torch_beltrami", "--version") == f"torch-beltrami {tb.__version__}\n"


def test_a_rank_takes_its_share(run, photos, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        run(f"smooth in -o out{rank}")
    assert len(contents("out0")) == 2 and {*contents("out0"), *contents("out1")} == photos


@pytest.mark.slow
@pytest.mark.full
def test_torchrun_gives_the_files_of_one_process(run, photos):
    torchrun("-m", "torch_beltrami", "smooth", "in", "-o", "shared")
    run("smooth in -o alone")
    assert contents("shared") == contents("alone")


@pytest.mark.slow
@pytest.mark.full
def test_the_demo_learns_and_draws(capsys):
    pytest.importorskip("skimage")
    assert main(["demo", "-o", "demo"]) == 0
    noisy, untrained, learned = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert learned > untrained and learned > noisy + 7
    clean, before, after = np.split(
        np.array(Image.open("demo/beltrami-demo.png"), float)[32:], 3, 1
    )
    assert (after - clean).std() < 0.5 * (before - clean).std()


@pytest.mark.full
def test_check_reports_every_layer_on_the_cpu(capsys, monkeypatch):
    monkeypatch.setattr("torch_beltrami._cli.check._SECONDS", 1e-9)
    assert main(["check", "--size", "16"]) == 0
    text = capsys.readouterr().out
    assert text.count(" numba ") == 19 and "FeatureUpsample" in text and "agree" in text


def test_check_refuses_a_device_that_is_not_there(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", "--device", "cuda:99"])
    assert "'cuda:99' cannot be used here" in capsys.readouterr().err


@pytest.mark.parametrize("orientation", [1, 6])
def test_periodic_axes_are_those_of_the_picture_as_it_is_shown(orientation, run, pixels):
    stored, exif = pixels(12, 14), Image.Exif()
    exif[274] = orientation
    Image.fromarray(stored).save("in.png", exif=exif)
    flags = (False, True) if orientation == 1 else (True, False)
    run("smooth in.png -o smooth.png --periodic X --beta 3")
    expected = 255 * tb.BeltramiDiffusion(3.0, periodic=flags)(torch.from_numpy(stored)[None] / 255)
    assert np.abs(np.asarray(Image.open("smooth.png")) - expected[0].detach().numpy()).max() < 0.6
    run("denoise in.png -o clean.png --periodic x --sigma 5")
    turns = -1 * (orientation == 6)
    expected = tb.denoise(np.rot90(stored, turns), 5, periodic=(False, True))
    assert np.array_equal(np.rot90(Image.open("clean.png"), turns), expected)
    assert "x, y and z" in run("smooth in.png -o other.png --periodic w", code=2)
