"""Deblurring pictures that are no exact blur of a scene."""

import io
import warnings

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal

import torch_beltrami as tb
from tests.helpers import decibels
from tests.restore.helpers import best_richardson_lucy, gaussian
from torch_beltrami._cli import main
from torch_beltrami._restore.deblurring import gamma

STREAK = np.zeros((9, 11))
STREAK[np.linspace(2, 6, 11).round().astype(int), np.arange(11)] = 1 / 11


@pytest.fixture
def clean(scene):
    return scene[20:116, 30:126].copy()


def shot(scene, kernel, sigma=0.003, power=1):
    light = ndimage.convolve(scene**power, kernel, mode="mirror") ** (1 / power)
    noisy = light + np.random.default_rng(0).normal(0, sigma, scene.shape)
    return (255 * noisy.clip(0, 1)).round().astype("u1")


def score(image, clean, where=...):
    return decibels(image[where] / 255, clean.clip(0, 1)[where])


def compressed(clean):
    Image.fromarray(shot(clean, STREAK)).save(file := io.BytesIO(), "JPEG", quality=85)
    return np.array(Image.open(file)), STREAK


def denoised(clean):
    return tb.denoise(shot(clean, gaussian(1.6, 1.6), 0.03)), gaussian(1.6, 1.6)


def in_linear_light(clean):
    return shot(clean, STREAK, power=2.2), STREAK


@pytest.mark.first_case
@pytest.mark.filterwarnings("ignore:the image has edges")
@pytest.mark.parametrize("spoil", [compressed, denoised, in_linear_light])
def test_no_option_comes_close_to_the_best_sigma(clean, spoil):
    image, kernel = spoil(clean)
    own, *told = (score(tb.deblur(image, kernel, x), clean) for x in (None, 1.5, 3, 6))
    assert own > max(told) - 1 and own > score(image, clean) + 1


@pytest.mark.parametrize("kernel", [STREAK, gaussian(1.5, 1.5)], ids=["streak", "Gaussian"])
def test_hot_pixels_and_cosmic_rays_cost_next_to_nothing(clean, kernel):
    image = shot(0.6 * clean, kernel)
    spoiled = image.copy()
    spoiled[5::19, 7::23] += 90
    spoiled[40:47, 60] += 90
    without, own = (score(tb.deblur(x, kernel), 0.6 * clean) for x in (image, spoiled))
    assert own > without - 0.3


def test_a_cosmic_ray_leaves_counts_and_a_sharp_star_stays():
    sky = np.full((64, 64), 20.0)
    sky[20, 20] = 30_000
    counts = np.random.default_rng(0).poisson(ndimage.convolve(sky, gaussian(1.2, 1.2))) * 1.0
    counts[45, 40:44] += 5000
    result = tb.deblur(counts, gaussian(1.2, 1.2), noise="poisson")
    assert result[20, 20] > 25_000 and result[40:50, 35:50].max() < 40


@pytest.mark.parametrize("kernel", [STREAK, gaussian(1.5, 1.5)], ids=["streak", "Gaussian"])
def test_clipped_lamps_stay_lit_and_spare_their_surroundings(clean, kernel):
    clean *= 0.6
    clean[20:23, 30:33] = clean[70:73, 60:63] = 25
    image = shot(clean, kernel)
    result, away = tb.deblur(image, kernel), ~ndimage.binary_dilation(image == 255, iterations=2)
    told = tb.deblur(image, kernel, missing=255)
    assert score(result, clean, away) > max(
        score(told, clean, away) - 0.5, score(image, clean, away) + 3
    )
    assert result[21, 31] == result[71, 61] == 255


@pytest.mark.first_case
@pytest.mark.parametrize("curve", [2.2, "srgb"])
def test_gamma_deblurs_in_linear_light(clean, curve):
    image, kernel = in_linear_light(clean)
    plain = score(tb.deblur(image, kernel), clean)
    assert score(tb.deblur(image, kernel, gamma=curve), clean) > plain + 3
    assert score(tb.deblur(image, kernel, 1.0, gamma=curve), clean) > plain + 3
    deep = tb.deblur(image.astype("u2") * 257, kernel, gamma=curve)
    assert score(deep / 257, clean) > plain + 3


def test_the_srgb_curve_has_its_known_values_and_is_undone():
    encoded = torch.tensor([-0.5, 0, 0.02, 0.5, 1], dtype=torch.float64)
    light = gamma.decode(encoded, "srgb")
    assert light.tolist() == pytest.approx([-0.214041, 0, 0.001548, 0.214041, 1], abs=1e-6)
    assert gamma.encode(light, "srgb").tolist() == pytest.approx(encoded.tolist())
    with pytest.raises(ValueError, match="gamma must be .*'srgb'.*'log'"):
        tb.deblur(np.ones((12, 12)), STREAK, gamma="log")


def test_the_command_suggests_gamma_for_a_photograph(clean, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(shot(clean, STREAK)[:32, :32]).save("in.jpg")
    for flags, suggested in (("", True), ("--gamma srgb", False)):
        assert (
            main(f"deblur in.jpg -o out.png --overwrite --kernel motion:5,0 {flags}".split()) == 0
        )
        assert ("--gamma srgb" in capsys.readouterr().out) == suggested
    expected = tb.deblur(Image.open("in.jpg"), np.ones((1, 5)), gamma="srgb")
    np.testing.assert_array_equal(Image.open("out.png"), expected)


def test_a_kernel_in_fft_order_gets_a_warning_and_a_hollow_one_none():
    image, ring = (
        np.random.default_rng(0).random((32, 32)),
        np.hypot(*np.mgrid[-5:6, -5:6]) // 1 == 4,
    )
    for wrapped in (np.fft.ifftshift(gaussian(1.5, 1.5)), np.fft.ifftshift(gaussian(2)[None])):
        with pytest.warns(UserWarning, match="corners.*fftshift"):
            tb.deblur(image, wrapped, 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for kernel in (1.0 * ring, np.eye(9), np.ones((4, 4)), [[1, 0, 0, 0, 0, 0, 1]], [[1, 1]]):
            tb.deblur(image, kernel, 0.1)


def test_a_gaussian_that_is_too_wide_gets_a_warning(clean):
    image = shot(clean, gaussian(1.2, 1.2), 0.002)
    with pytest.warns(UserWarning, match="steeper than this kernel allows"):
        tb.deblur(image, gaussian(1.8, 1.8))


def stars(width, kernel):
    rng, sky = np.random.default_rng(3), np.zeros((80, 80))
    sky[tuple(rng.integers(8, 72, (2, 20)))] = rng.uniform(200, 9000, 20)
    sky = 5 + ndimage.gaussian_filter(sky, width)
    return rng.poisson(ndimage.convolve(sky, kernel)) * 1.0, sky


@pytest.mark.first_case
@pytest.mark.parametrize("width", [0.5, 0.8, 1.5])
def test_stars_under_wide_wings_are_level_with_richardson_lucy(width):
    kernel = (1 + np.hypot(*np.mgrid[-8:9, -8:9]) ** 2 / 6) ** -2.5
    counts, sky = stars(width, kernel := kernel / kernel.sum())
    result = tb.deblur(counts, kernel, noise="poisson")
    assert decibels(result, sky) > best_richardson_lucy(counts, kernel, sky) - 0.5


@pytest.mark.full
@pytest.mark.parametrize(("seed", "skipped", "width"), [(7, 14, 1.25), (11, 10, 1.0)])
def test_the_sieve_for_a_few_bright_stars_is_not_left_to_chance(seed, skipped, width):
    """With one random probe of the risk, these two fields fell 3 to 6 dB behind."""
    rng, kernel = (
        np.random.default_rng(seed),
        (1 + np.hypot(*np.mgrid[-8:9, -8:9]) ** 2 / 6) ** -2.5,
    )
    for _ in range(skipped + 1):
        sky = np.zeros((144, 144))
        fluxes = rng.uniform(200, 12000, 50)
        sky[tuple(rng.integers(16, 128, (2, 50)))] = fluxes
    sky, kernel = 5 + ndimage.gaussian_filter(sky, width), kernel / kernel.sum()
    counts = np.random.default_rng(0).poisson(signal.fftconvolve(sky, kernel, "valid")).astype("f4")
    result, sky = tb.deblur(counts, kernel, noise="poisson"), sky[8:-8, 8:-8]
    assert decibels(result, sky) > best_richardson_lucy(counts, kernel, sky) - 0.5


def test_the_highest_of_few_counts_are_not_taken_for_clipped():
    counts = np.random.default_rng(0).poisson(0.3, (64, 64)).clip(0, 3) * 1.0
    assert (counts == 3).sum() >= 5
    assert tb.deblur(counts, gaussian(1, 1), noise="poisson").sum() == pytest.approx(counts.sum())


def test_stars_under_the_gaussian_model_get_a_hint():
    with pytest.warns(UserWarning, match="bright points.*poisson"):
        tb.deblur(stars(1.0, gaussian(1.5, 1.5))[0], gaussian(1.5, 1.5))


def streak(length):
    return np.ones((1, length)) / length


def disc(radius):
    kernel = (radius + 0.5 - np.hypot(*np.mgrid[-6:7, -6:7])).clip(0, 1)
    return kernel / kernel.sum()


WIDTHS = {
    "gaussian": (gaussian(1.2, 1.2), gaussian(2.2, 2.2)),
    "oval": (gaussian(0.7, 1.5), gaussian(1.1, 2.8)),
    "streak": (streak(7), streak(11)),
    "disc": (disc(3), disc(4.5)),
}


@pytest.mark.first_case
@pytest.mark.parametrize("sigma", [None, 0.01])
@pytest.mark.parametrize("kind", WIDTHS)
def test_too_wide_a_kernel_is_noticed_on_a_picture_without_edges(kind, sigma):
    rng, (true, wide) = np.random.default_rng(0), WIDTHS[kind]
    clouds = sum(w * ndimage.gaussian_filter(rng.normal(size=(128, 128)), w) for w in (1, 2, 4, 8))
    image = ndimage.convolve(0.5 + 0.2 * clouds, true) + rng.normal(0, 0.01, clouds.shape)
    with pytest.warns(UserWarning, match="the kernel is too wide"):
        tb.deblur(image, wide, sigma)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tb.deblur(image, true, sigma)
