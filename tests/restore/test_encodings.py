"""Pictures that are stored in a way that hides their noise, and what `denoise` takes them for."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

import torch_beltrami as tb
from tests.helpers import decibels, report
from torch_beltrami._restore import smooth as smoothing
from torch_beltrami._restore.images import unpack

PLANES = [np.s_[i::2, j::2] for i in (0, 1) for j in (0, 1)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def mosaic(rgb):
    result = rgb[..., 1].copy()
    result[::2, ::2], result[1::2, 1::2] = rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    return result


def with_noise(rng, clean, sigma=15):
    return (clean + rng.normal(0, sigma, clean.shape)).clip(0, 255).round().astype("u1")


@pytest.mark.parametrize("size", [(128, 128), (97, 131)])
@pytest.mark.parametrize("gains", [(100, 200, 120), (200, 200, 200)], ids=["raw", "balanced"])
def test_a_raw_mosaic_keeps_its_colours_and_is_denoised_like_its_planes(rng, size, gains):
    clean = mosaic((data.astronaut()[20:, 130:][: size[0], : size[1]] / 255) ** 2.2 * gains)
    raw = rng.poisson(clean) + rng.normal(0, 2, size)
    result, apart = tb.denoise(raw), raw.copy()
    for plane in PLANES:
        apart[plane] = tb.denoise(raw[plane])
        assert result[plane].mean() == pytest.approx(clean[plane].mean(), rel=0.01)
    assert decibels(result, clean) > max(decibels(apart, clean) - 0.1, decibels(raw, clean) + 3)
    assert_allclose(tb.estimate_noise(raw), (raw - clean).std(), rtol=0.2)


def test_a_mosaic_may_have_holes_a_map_of_sigma_and_sixteen_bits(rng):
    clean = mosaic(data.coffee()[100:195, 200:296] * [20.0, 40, 20]) + 1000
    raw = (clean + rng.normal(0, 200, clean.shape)).astype("u2")
    raw[30:41, 50:57] = 0
    result = tb.denoise(raw, np.full(raw.shape, 200), missing=0)
    assert_array_equal(result == 0, raw == 0)
    assert decibels(result[raw > 0], clean[raw > 0]) > decibels(raw[raw > 0], clean[raw > 0]) + 3


@pytest.mark.parametrize("name", ["camera", "brick", "grass", "page", "text", "coins"])
def test_an_ordinary_picture_has_no_encoding(rng, name):
    clean = getattr(data, name)()[:160, :160]
    stripes = rng.normal(0, 20, (160, 1))
    for image in (clean, with_noise(rng, clean), clean + stripes, np.pad(clean, 100)):
        assert report(image, 0).encodings == ()


@pytest.mark.parametrize("factors", [(2, 2), (3, 3), (1.5, 1.5), (2, 1)])
def test_noise_in_repeated_pixels_is_removed_as_before_the_enlargement(rng, factors):
    small = with_noise(rng, data.astronaut()[20:84, 170:234])

    def enlarged(x):
        size = round(64 * factors[1]), round(64 * factors[0])
        return np.array(Image.fromarray(x).resize(size, Image.Resampling.NEAREST))[1:, 1:]

    inner = np.s_[12:, 12:]  # The crop takes the first row and column, or a part of them.
    result, expected = tb.denoise(enlarged(small)), enlarged(tb.denoise(small))
    assert decibels(result[inner], expected[inner], 255) > 39
    assert_allclose(tb.estimate_noise(enlarged(small)), [15] * 3, rtol=0.15)


def test_a_clean_two_dimensional_barcode_is_left_as_it_is(rng):
    code = np.pad(255 * rng.integers(2, size=(33, 33), dtype="u1"), 2).repeat(4, 0).repeat(4, 1)
    assert abs(tb.denoise(code) - 1.0 * code).max() <= 2


@pytest.mark.parametrize("alpha", ["opaque", "ramp", "soft disc"])
@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("sigma", [None, 15])
def test_an_array_with_alpha_is_treated_as_the_same_pil_image(rng, alpha, colours, sigma):
    y, x = np.mgrid[:80, :80]
    disc = ndimage.gaussian_filter(255.0 * (np.hypot(y - 40, x - 35) < 25), 2)
    last = {"opaque": 255 + 0 * x, "ramp": 2 * x + y, "soft disc": disc}[alpha]
    picture = with_noise(rng, data.astronaut()[60:140, 170:250, :colours])
    array = np.dstack([picture, last.astype("u1")])
    assert_array_equal(tb.denoise(array, sigma), tb.denoise(Image.fromarray(array), sigma))


def test_a_noisy_fourth_channel_is_no_alpha(rng):
    picture = with_noise(rng, data.astronaut()[60:140, 170:250])
    for last in (picture[..., 0][::-1], rng.poisson(0.05, (80, 80)).astype("u1")):
        assert report(np.dstack([picture, last])).encodings == ()


def cube(materials, bands):
    scenes = [f()[100:164, 200:264] for f in (data.astronaut, data.coffee, data.chelsea)]
    peaks = np.linspace(0.1, 0.9, materials)[:, None]
    spectra = np.exp(-(((np.linspace(0, 1, bands) - peaks) * materials / 0.9) ** 2))
    return np.dstack(scenes)[..., :materials] / 255 @ spectra


@pytest.mark.first_case
@pytest.mark.parametrize(("materials", "bands", "gain"), [(3, 32, 6), (9, 24, 1.5), (3, 4, 1.5)])
@pytest.mark.parametrize("sigma", [None, 0.08])
def test_related_bands_gain_from_each_other_in_any_units(rng, materials, bands, gain, sigma):
    clean, units = cube(materials, bands), np.geomspace(1, 1000, bands)
    noisy = clean + rng.normal(0, 0.08, clean.shape)
    apart = np.dstack([tb.denoise(band, sigma) for band in noisy.transpose(2, 0, 1)])
    result = tb.denoise(noisy * units, sigma and sigma * units) / units
    assert decibels(result, clean) > decibels(apart, clean) + gain


def test_a_rare_material_survives_among_many_bands(rng):
    clean, spectrum = cube(3, 24), 0.6 * rng.normal(size=24)
    marked = clean.copy()
    marked[30:32, 30:32] += spectrum
    result = tb.denoise(marked + rng.normal(0, 0.05, clean.shape))
    assert (result - clean)[30:32, 30:32].mean((0, 1)) @ spectrum > 0.85 * spectrum @ spectrum


def test_each_set_of_related_channels_is_a_group(rng):
    first, second = cube(3, 4), cube(3, 4)[::-1].transpose(1, 0, 2)
    stains = np.dstack([first[..., :2], second[..., :2], data.camera()[300:364, 200:264] / 255])
    noisy = stains[..., [0, 2, 4, 1, 3]] + rng.normal(0, 0.05, stains.shape)
    steps = report(noisy).steps
    assert [step.partition(":")[0] for step in steps] == [
        "channels 0, 3",
        "channels 1, 4",
        "channel 2",
    ]
    assert decibels(tb.denoise(noisy), stains[..., [0, 2, 4, 1, 3]]) > 31


@pytest.mark.parametrize("shape", [(1, 500), (500, 1)])
def test_one_row_is_denoised_as_a_signal_and_keeps_a_step(rng, shape):
    t = np.linspace(-15, 15, 500).reshape(shape)
    peak = np.exp(-(t**2))
    assert decibels(tb.denoise(peak + rng.normal(0, 0.05, shape)), peak) > 35
    step = torch.from_numpy((t > 0) + rng.normal(0, 0.05, shape))
    assert tb.denoise(step).flatten().diff().max() > 0.8


@pytest.mark.parametrize("kind", [np.asarray, Image.fromarray])
def test_the_colour_of_transparent_pixels_has_no_effect(rng, kind):
    inside = np.hypot(*np.ogrid[-40:40, -40:40]) < 30
    picture = with_noise(rng, data.astronaut()[60:140, 170:250])
    images = [
        np.uint8(np.dstack([np.where(inside[..., None], picture, hidden), 255 * inside]))
        for hidden in (0, rng.integers(256, size=picture.shape))
    ]
    first, second = (np.array(tb.denoise(kind(x))) for x in images)
    assert_array_equal(first[inside], second[inside])
    assert_array_equal(second[~inside], images[1][~inside])
    assert (first != images[0])[inside].mean() > 0.5


@pytest.mark.parametrize("top", [0, 3])
def test_an_empty_channel_or_one_of_labels_hides_nothing(rng, top):
    picture = with_noise(rng, data.astronaut()[60:140, 170:250])
    labels = np.uint8(top * (np.hypot(*np.ogrid[-40:40, -40:40]) < 30))
    assert_array_equal(tb.denoise(np.dstack([picture, labels]))[..., :3], tb.denoise(picture))


@pytest.mark.parametrize(("dtype", "white"), [("f4", 1), ("u1", 1), ("u1", 255), ("u2", 65535)])
@pytest.mark.parametrize("colours", [1, 3])
def test_a_mask_beside_the_channels_hides_nothing(rng, colours, dtype, white):
    picture = with_noise(rng, data.astronaut()[60:140, 170:250, :colours]).astype(dtype)
    mask = white * (np.hypot(*np.ogrid[-40:40, -40:40]) < 20)[..., None].astype(dtype)
    assert_array_equal(
        tb.denoise(np.dstack([picture, mask])), np.dstack([tb.denoise(picture), mask])
    )


def smooth(image):
    pixels = unpack(image, "auto")
    return smoothing.smooth(pixels, tb.BeltramiDiffusion(), None, torch.device("cpu"))


@pytest.mark.first_case
@pytest.mark.parametrize(
    "function", [smooth, tb.estimate_noise, partial(tb.deblur, kernel=np.ones((3, 3)))]
)
def test_every_function_reads_the_alpha_of_an_array_as_that_of_a_pil_image(rng, function):
    picture = with_noise(rng, data.astronaut()[60:140, 170:250], 5)
    array = np.dstack([picture, np.full((80, 80), 255, "u1")])
    array[:, 50:] = rng.integers(256, size=(80, 30, 4)) * [1, 1, 1, 0]
    expected = np.array(function(Image.fromarray(array)))
    assert_allclose(function(array)[: len(expected)], expected)


def test_the_last_of_two_blurred_channels_without_noise_is_deblurred_too():
    sharp = np.dstack([data.camera()[100:164, 200:264], data.coins()[30:94, 30:94]]) / 255
    sharp, kernel = ndimage.gaussian_filter(sharp, (2, 2, 0)), np.ones((7, 7)) / 49
    blurred = ndimage.convolve(sharp, kernel[..., None])
    result = tb.deblur(blurred, kernel, channel_axis=-1)
    assert decibels(result[..., 1], sharp[..., 1]) > decibels(blurred[..., 1], sharp[..., 1]) + 2


def test_enlarged_cells_of_unrelated_colours_are_not_taken_for_enlarged_noise(rng):
    table = rng.random((32, 32, 3)).repeat(4, 0).repeat(4, 1)
    assert decibels(tb.denoise(table) + 1e-6, table) > 45


@pytest.mark.parametrize("factor", [100, 1e5])
def test_a_far_brighter_channel_is_denoised_as_it_is_alone(rng, factor):
    clean = np.stack([f()[:96, 100:196] for f in (data.camera, data.coins, data.moon)]) / 255
    noisy = rng.normal(clean, 0.15) * np.array([factor, 1, 1])[:, None, None]
    assert_allclose(tb.denoise(noisy, channel_axis=0)[0], tb.denoise(noisy[0]), atol=1e-4 * factor)
