"""A lab's data as they come, and what `fit` says of its own result."""

import math

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import torch_beltrami as tb
from tests.helpers import decibels
from tests.training.test_pairs import CLEAN, NOISY, UNSEEN, layer, learn, score, shot
from torch_beltrami._cli import main

GREY = [x.mean(2) for x in CLEAN]


def shots(x, count=3, sigma=0.08):
    return (x + np.random.default_rng(int(x.sum())).normal(0, sigma, (count, *x.shape))).astype(
        "f4"
    )


def write(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, image, **options)


@pytest.mark.first_case
@pytest.mark.parametrize("layout", ["stack", "folder", "prefix"])
def test_each_shot_finds_its_clean_image(layout, tmp_path):
    for name, clean in zip(("cell1", "cell10", "cell2", "tissue"), GREY, strict=False):
        write(tmp_path / f"clean/{name}_avg.tif", clean)
        if layout == "stack":
            write(tmp_path / f"noisy/{name}.tif", shots(clean), photometric="minisblack")
        for i, one in enumerate(shots(clean) if layout != "stack" else ()):
            write(tmp_path / f"noisy/{name}{'/' if layout == 'folder' else '_'}{i}.tif", one)
    result, said = learn(tmp_path / "clean", tmp_path / "noisy")
    assert not said
    assert result.noisy_psnr == pytest.approx(-20 * math.log10(0.08), abs=0.5)
    assert result.psnr > result.noisy_psnr + 4


@pytest.mark.first_case
@pytest.mark.parametrize(
    "extra",
    [np.zeros_like(CLEAN[0]), np.ones_like(CLEAN[0]), CLEAN[1][:2]],
    ids=["black", "white", "sliver"],
)
def test_a_blank_image_or_a_sliver_is_left_out(extra):
    result, said = learn([extra, *CLEAN], [shot(extra), *NOISY])
    assert "left out" in said
    assert result.psnr == pytest.approx(learn(CLEAN, NOISY)[0].psnr, abs=0.01)


def test_the_history_and_the_baselines_are_those_of_the_validation_images():
    result, _ = learn([CLEAN[0]] * 2, [NOISY[0]] * 2, checkpoint_every=10)
    assert [x.update for x in result.history] == [0, 10, 20, 30]
    assert (result.history[0].score, result.history[-1].score) == (result.initial_psnr, result.psnr)
    blurs = (ndimage.gaussian_filter(NOISY[0], (x, x, 0)) for x in np.arange(0.4, 3, 0.05))
    best = max(decibels(x.clip(0, 1), CLEAN[0]) for x in blurs)
    assert result.baselines["gaussian"] == pytest.approx(best, abs=0.1)
    pretrained = decibels(tb.denoise(NOISY[0]), CLEAN[0])
    assert result.baselines["denoise"] == pytest.approx(pretrained, abs=0.1)


def test_a_gain_is_fitted_only_where_the_exposures_differ():
    flickering = [
        x * gain for x, gain in zip(NOISY, (0.9, 1.1, 1.2, 0.95, 1.15, 1.1, 1), strict=True)
    ]
    for noisy in flickering, [1.005 * x for x in NOISY]:
        assert learn(CLEAN, noisy, steps=1)[0].model.keeps_units
    dim = [0.7 * x for x in NOISY]
    assert not learn(CLEAN, dim, steps=1)[0].model.keeps_units
    assert learn(CLEAN, dim, steps=1, gain=False)[0].model.keeps_units


def test_channels_in_opposite_orders_are_named():
    assert "opposite orders" in learn(CLEAN, [x[..., ::-1] for x in NOISY], steps=1)[1]


def test_the_colour_of_transparent_pixels_teaches_nothing(tmp_path):
    def fitted(name, fill):
        for side, images in ("clean", CLEAN), ("noisy", NOISY):
            (tmp_path / name / side).mkdir(parents=True)
            for i, x in enumerate(images):
                pixels = np.dstack([255 * x.clip(0, 1), np.full(x.shape[:2], 255)]).astype("u1")
                pixels[:, :30] = fill if side == "clean" else 90, 90, 90, 0
                Image.fromarray(pixels).save(tmp_path / name / side / f"{i}.png")
        return learn(tmp_path / name / "clean", tmp_path / name / "noisy")[0].psnr

    assert fitted("dark", 0) == pytest.approx(fitted("bright", 255), abs=0.01)


@pytest.mark.parametrize(
    "other",
    [
        {"model": tb.BeltramiDiffusion(10.0, 0.05, steps=3, per_step=True, scheme="lod")},
        {"loss": torch.nn.functional.l1_loss},
        {"gain": False},
    ],
    ids=lambda x: next(iter(x)),
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(other, tmp_path):
    learn(CLEAN, NOISY, model=layer(), steps=2, checkpoint=(path := tmp_path / "run.pt"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different {next(iter(other))}"):
        learn(CLEAN, NOISY, steps=4, checkpoint=path, **other)
    assert path.read_bytes() == before


def test_a_steady_state_is_trained_at_a_step_at_which_it_converges():
    steady = tb.RRE(tb.BeltramiDiffusion(10.0, 0.02, 0.05, learn=("beta", "lam")))
    image = torch.from_numpy(NOISY[0]).permute(2, 0, 1)
    slow = steady.solve(image).steps
    learn(CLEAN, NOISY, model=steady, steps=5)
    assert (solution := steady.solve(image)).converged
    assert solution.steps < slow / 2


@pytest.mark.slow
@pytest.mark.full
def test_the_adaptive_model_beats_the_layer_and_serves_other_levels_of_noise():
    result, _ = learn(CLEAN, NOISY, model=tb.AdaptiveBeltrami(), steps=300, lr=None, patch_size=48)
    assert score(result) > score(learn(CLEAN, NOISY, steps=300)[0]) + 0.5
    for sigma in 0.008, 0.24:
        noisy = shot(UNSEEN, sigma)
        assert decibels(tb.denoise(noisy, model=result.model), UNSEEN) > decibels(noisy, UNSEEN)


@pytest.mark.full
def test_the_command_fits_a_hyperstack_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    about = {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZCYX", "spacing": 1.5}}
    for i, picture in enumerate(CLEAN[:3]):
        clean = np.stack([picture[z : z + 40, :40, :2].transpose(2, 0, 1) for z in range(12)])
        write(tmp_path / f"clean/{i}.tif", clean, **about)
        write(tmp_path / f"noisy/{i}.tif", shot(clean), **about)
    words = "fit --clean clean --noisy noisy --volume --adaptive --steps 3 --report fit.png -o m.pt"
    assert main(words.split()) == 0
    said, model = capsys.readouterr().out, tb.load("m.pt")
    assert "best Gaussian blur gives" in said
    assert "no gain" in said
    assert (model.channels, model.spacing) == (2, (3, 1, 1))
    assert np.array(Image.open("fit.png")).std() > 10
