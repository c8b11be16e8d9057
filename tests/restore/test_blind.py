"""`denoise` with no argument but the image, on the kinds of noise that real images have."""

import io

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

import torch_beltrami as tb
from tests.helpers import decibels
from torch_beltrami._restore.channels import by_content
from torch_beltrami._restore.summary import Summary


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def colour():
    data = pytest.importorskip("skimage.data")
    return np.array(Image.fromarray(data.astronaut()).reduce(2), float)[:160, 40:200]


def jpeg(x, **options):
    Image.fromarray(x).save(file := io.BytesIO(), "JPEG", **options)
    return np.array(Image.open(file))


def demosaiced(x):
    y, z = np.mgrid[: len(x), : len(x)] % 2
    sites, tent = (y + z)[..., None] == np.arange(3), np.outer([1, 2, 1], [1, 2, 1])[..., None]
    return (
        (ndimage.convolve(1.0 * x * sites, tent) / ndimage.convolve(1.0 * sites, tent))
        .round()
        .astype("u1")
    )


@pytest.mark.parametrize("route", ["jpeg 95", "jpeg 75", "demosaiced"])
def test_noise_that_went_through_a_camera_is_removed_as_if_its_level_were_known(colour, rng, route):
    noisy = (colour + rng.normal(0, 15, colour.shape)).clip(0, 255).round().astype("u1")
    if route == "demosaiced":
        noisy, colour = demosaiced(noisy), demosaiced(colour)
    else:
        noisy = jpeg(noisy, quality=int(route[-2:]), subsampling=2)
    told = decibels(tb.denoise(noisy, 15), colour, 255)
    assert decibels(tb.denoise(noisy), colour, 255) > max(
        told - 0.5, decibels(noisy, colour, 255) + 3
    )
    assert_allclose(tb.estimate_noise(noisy).mean(), (noisy - 1.0 * colour).std(), rtol=0.3)


def hot_pixels(x, rng):
    x.flat[rng.choice(x.size, 25, replace=False)] = 65535


def warm_pixels(x, rng):
    x.flat[rng.choice(x.size, 25, replace=False)] = rng.uniform(1000, 60000, 25)


def dead_column(x, rng):
    x[:, 70] = 0


def padding(x, rng):
    x[np.hypot(*(np.mgrid[:160, :160] - 79.5)) >= 79] = -3024


def lamp(x, rng):
    x[20:40, 100:125] = rng.normal(3e5, 500, (20, 25))


@pytest.mark.parametrize("damage", [hot_pixels, warm_pixels, dead_column, padding, lamp])
@pytest.mark.parametrize("sigma", [None, 10])
def test_a_few_wild_samples_cost_the_rest_less_than_one_decibel(scene, rng, damage, sigma):
    clean = 100 + 200 * scene
    whole = (clean + rng.normal(0, 10, clean.shape)).round().astype("i4")
    damage(damaged := whole.copy(), rng)
    good, result = damaged == whole, tb.denoise(damaged, sigma)
    assert (
        decibels(result[good], clean[good])
        > decibels(tb.denoise(whole, sigma)[good], clean[good]) - 1
    )
    assert_allclose(tb.estimate_noise(damaged), [10], rtol=0.12)
    if damage in (hot_pixels, padding):
        assert_array_equal(result[~good], damaged[~good])


def test_a_black_border_stays_black(colour, rng):
    noisy = (colour + rng.normal(0, 10, colour.shape)).clip(0, 255).astype("u1")
    result = tb.denoise(np.pad(noisy, ((0, 0), (0, 100), (0, 0))))
    assert not result[:, 160:].any()
    assert decibels(result[:, :160], colour) > decibels(tb.denoise(noisy), colour) - 0.3


@pytest.mark.parametrize(("peak", "dark"), [(5, 0.05), (30, 0.2)])
def test_counts_are_denoised_as_well_as_after_anscombes_transform_and_keep_their_flux(
    rng, peak, dark
):
    y, x = np.mgrid[:160, :160]
    discs = [
        rng.uniform(0.5, 1) * (np.hypot(y - a, x - b) < 10) for a, b in rng.uniform(15, 145, (9, 2))
    ]
    clean = dark + peak * ndimage.gaussian_filter(np.max(discs, 0), 1.2)
    counts = rng.poisson(clean).astype("f4")
    d, result = tb.denoise(2 * np.sqrt(counts + 0.375), 1.0), tb.denoise(counts)
    stabilised = d**2 / 4 - 0.125 + 0.306 / d - 1.375 / d**2 + 0.765 / d**3
    assert decibels(result, clean) > decibels(stabilised, clean) - 0.5
    assert result.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert_allclose(tb.denoise(counts.astype("u2")), result, atol=0.501)


@pytest.mark.parametrize("spans", [np.array([4000, 300, 40.0]), np.ones(3)])
def test_unrelated_channels_of_any_ranges_are_filtered_one_by_one(scene, colour, rng, spans):
    clean = np.stack([scene, colour[..., 0] / 255, scene.T], -1)
    noisy = spans * (clean + 0.08 * rng.normal(size=clean.shape))
    assert_array_equal(
        tb.denoise(noisy), np.stack([tb.denoise(x) for x in noisy.transpose(2, 0, 1)], -1)
    )
    assert_allclose(tb.estimate_noise(noisy), 0.08 * spans, rtol=0.1)


@pytest.mark.parametrize("sigma", [None, 0.08])
def test_one_scene_in_different_units_is_still_filtered_as_colour(colour, rng, sigma):
    clean, spans = colour / 255, np.array([4000, 300, 40.0])
    noisy = clean + 0.08 * rng.normal(size=clean.shape)
    result = tb.denoise(spans * noisy, sigma and sigma * spans) / spans
    assert decibels(result, clean) > decibels(tb.denoise(noisy), clean) - 0.3


def test_levels_for_each_channel_and_maps_beat_one_number(colour, rng):
    for sigma in (np.array([30.0, 5, 30]), np.broadcast_to(np.linspace(3, 40, 160), (160, 160))):
        full = np.broadcast_to(sigma if sigma.ndim == 1 else sigma[..., None], colour.shape)
        noisy = colour + full * rng.normal(size=colour.shape)
        result = tb.denoise(noisy, sigma)
        assert decibels(result, colour) > decibels(tb.denoise(noisy, full.mean()), colour) + 0.3
        assert_allclose(tb.denoise(noisy, full), result, atol=1e-3)


def test_an_even_map_is_its_number(photo):
    for sigma in (torch.full((96, 128), 0.1), torch.full((1, 1, 96, 128), 0.1), [0.1] * 3):
        assert_allclose(tb.denoise(photo, sigma), tb.denoise(photo, 0.1), atol=1e-5)
    with pytest.raises(ValueError, match=r"sigma must be .*\(96, 128\).*got shape \(5, 5\)"):
        tb.denoise(photo, torch.ones(5, 5))
    with pytest.raises(ValueError, match="sigma must be finite.*got -1"):
        tb.denoise(photo, [1, -1, 1])


@pytest.mark.parametrize("sigma", [None, 15])
def test_strength_scales_the_smoothing_and_zero_returns_the_input(colour, rng, sigma):
    noisy = colour + rng.normal(0, 15, colour.shape)
    changes = [np.std(tb.denoise(noisy, sigma, strength=x) - noisy) for x in (0, 0.5, 1, 2)]
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_clean_print_and_charts_change_by_less_than_a_level(mode):
    page = Image.new("RGB", (240, 200), "white")
    draw = ImageDraw.Draw(page)
    for i in range(9):
        draw.text(
            (2, 12 * i), "The quick brown fox jumps over 13 lazy dogs. " * 2, "black", font_size=11
        )
        draw.rectangle((25 * i, 190 - 9 * i, 25 * i + 18, 199), (30 * i, 120, 200))
    page = np.array(page.convert(mode))
    assert np.sqrt(np.mean((tb.denoise(page) - 1.0 * page) ** 2)) < 0.8


def test_tiles_leave_no_seams(colour, rng, monkeypatch):
    clean = ndimage.zoom(colour, (1.3, 6, 1), order=1)
    noisy = clean + np.linspace(5, 30, 960)[:, None] * rng.normal(size=clean.shape)
    whole = tb.denoise(noisy, tile=None)
    monkeypatch.setattr("torch_beltrami._restore.noise.maps._TILE", 320)
    tiled = tb.denoise(noisy, tile=100)
    assert decibels(tiled, whole, 255) > 55 and abs(tiled - whole).mean(0).max() < 1


def test_the_estimate_has_the_batchs_axes_and_the_images_kind():
    levels = torch.tensor([[0.1], [2.0]])
    found = tb.estimate_noise(levels[..., None, None] * torch.randn(2, 1, 64, 64))
    assert_allclose(found, levels, rtol=0.1)
    assert torch.is_tensor(found) and tb.estimate_noise(np.ones((9, 9, 2))).tolist() == [0, 0]


def test_a_photograph_of_a_wall_is_filtered_as_colour_though_its_blotches_differ_by_channel(rng):
    blotches = ndimage.gaussian_filter(rng.normal(0, 40, (128, 128, 3)), 2, axes=(0, 1))
    wall = torch.from_numpy(100 + blotches + rng.normal(0, 3, (128, 128, 1))).permute(2, 0, 1)
    assert len(by_content(wall, Summary.of(wall))) == 1
    apart = torch.stack([x.roll(9 * c, 0) for c, x in enumerate(wall)])
    assert len(by_content(apart, Summary.of(apart))) == 3


def test_skewed_noise_leaves_the_brightness_of_each_part_as_it_was(rng):
    clean = np.repeat([0.5, 3.0], 128) * np.ones((128, 1))
    amplified = rng.gamma(rng.poisson(clean))  # As an electron-multiplying camera does.
    result = tb.denoise(amplified)
    for part in (np.s_[:, :100], np.s_[:, 156:]):
        assert result[part].mean() == pytest.approx(amplified[part].mean(), rel=0.01)
    assert decibels(result, clean) > decibels(amplified, clean) + 20
