"""Noise that is smeared along one axis, and noise that all channels share."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

import torch_beltrami as tb
from tests.helpers import decibels, report
from torch_beltrami._cli import main

COLOUR = data.astronaut()[:160, 140:300] / 255
GREY = data.camera()[60:220, 150:310] / 255


def grain(shape, width):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), width)
    return noise / noise.std()


def best_blur(noisy, clean):
    widths = [(a, b) for a in (0, 0.6, 1, 1.5, 2) for b in (0, 0.6, 1, 1.5, 2)]
    return max(decibels(gaussian_filter(noisy, w, axes=(0, 1)), clean) for w in widths)


@pytest.mark.first_case
@pytest.mark.parametrize("width", [(0, 1.5), (2.5, 0), (0.9, 0)], ids=str)
@pytest.mark.parametrize("clean", [COLOUR, GREY], ids=["colour", "grey"])
def test_smeared_noise_ends_above_the_best_blur(clean, width):
    noisy = clean + 0.06 * grain(clean.shape, (*width, 0)[: clean.ndim])
    result = tb.denoise(noisy, remove=["smear"] * (clean is GREY))
    assert decibels(result, clean) > best_blur(noisy, clean) + 1
    if clean is COLOUR:
        assert_allclose(tb.estimate_noise(noisy), 0.06, rtol=0.3)


@pytest.mark.filterwarnings("ignore:the image may have")
@pytest.mark.first_case
@pytest.mark.parametrize("width", [(4, 0.5), (0, 3)], ids=str)
@pytest.mark.parametrize("kind", ["grey", "tinted", "on a photograph", "of each channel"])
def test_a_texture_that_runs_one_way_is_kept(kind, width):
    ripples = 0.12 * grain((160, 160, 3), (*width, 0))
    clean = {
        "grey": 0.5 + ripples[..., 0],
        "tinted": (0.5 + ripples[..., :1]) * [1, 0.8, 0.5],
        "on a photograph": COLOUR * (1 + ripples[..., :1]),
        "of each channel": 0.5 + ripples,
    }[kind]
    noisy = np.random.default_rng(1).normal(clean, 0.02)
    assert decibels(tb.denoise(noisy), clean) > decibels(noisy, clean) - 1


def test_a_grey_smear_is_named_with_the_way_to_remove_it(tmp_path):
    np.save(tmp_path / "a.npy", noisy := GREY + 0.06 * grain(GREY.shape, (0, 1.5)))
    with pytest.warns(UserWarning, match="along the rows.*remove='smear'"):
        tb.denoise(noisy)
    assert main(f"denoise {tmp_path}/a.npy -o {tmp_path}/b.npy --remove smear".split()) == 0
    assert_array_equal(np.load(tmp_path / "b.npy"), tb.denoise(noisy, remove="smear"))
    for sigma in 0.06, np.full(GREY.shape, 0.06):
        assert decibels(tb.denoise(noisy, sigma, remove="smear"), GREY) > best_blur(noisy, GREY)


def test_asking_for_a_smear_that_is_not_there_changes_nothing():
    noisy = GREY + 0.06 * grain(GREY.shape, 0)
    assert_array_equal(tb.denoise(noisy, remove="smear"), tb.denoise(noisy))


@pytest.mark.first_case
@pytest.mark.parametrize("value", [-9999, 0, 1])
@pytest.mark.parametrize("kind", ["multiplies", "added", "smeared", "white"])
def test_padding_and_negative_colours_come_through(kind, value):
    clean = COLOUR - [0, 0, 0.6] * COLOUR[..., :1]
    noisy = {
        "multiplies": clean * np.random.default_rng(0).gamma(16, 1 / 16, (160, 160, 1)),
        "added": clean + 0.05 * grain((160, 160, 1), 0),
        "white": clean + 0.05 * grain(clean.shape, 0),
        "smeared": clean + 0.06 * grain(clean.shape, (0, 1.5, 0)),
    }[kind]
    padded = np.pad(noisy, [(0, 40), (64, 0), (0, 0)], constant_values=value)
    result, alone = tb.denoise(padded), tb.denoise(noisy)
    assert_array_equal(result[:, :64], value)
    assert_array_equal(result[160:], value)
    assert decibels(result[:160, 64:], clean) > decibels(alone, clean) - 0.5
    assert_allclose(tb.estimate_noise(padded), tb.estimate_noise(noisy), rtol=0.2)
    assert alone[clean < -0.05].mean() == pytest.approx(clean[clean < -0.05].mean(), abs=0.01)


def test_a_fine_tinted_grain_is_not_taken_for_shared_noise():
    assert not report((0.5 + 0.1 * grain((128, 128, 1), (0.6, 0.6, 0))) * [1, 0.8, 0.5]).encodings


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_values_does_not_matter(scale):
    noisy = GREY + 0.06 * grain(GREY.shape, (0, 1.5))
    scaled, plain = (tb.denoise(x, remove="smear") for x in (scale * noisy, noisy))
    assert_allclose(scaled / scale, plain, atol=2e-3)


def test_an_oval_grain_is_removed_from_a_colour_picture():
    noisy = COLOUR + 0.06 * grain(COLOUR.shape, (0.6, 2, 0))
    assert decibels(tb.denoise(noisy), COLOUR) > best_blur(noisy, COLOUR) + 1


def test_smeared_counts_keep_their_type_their_holes_and_their_padding():
    counts = np.random.default_rng(0).poisson(40 * GREY + 2)
    noisy = np.uint16(100 + 20 * (40 * GREY + gaussian_filter(counts - 40 * GREY, (0, 1.2))))
    noisy[:, :30], noisy[80:90, 80:90] = 7, 0
    result, clean = tb.denoise(noisy, missing=0, remove="smear"), 140 + 800 * GREY
    assert result.dtype == np.uint16
    assert_array_equal(result[:, :28], 7)
    assert_array_equal(result == 0, noisy == 0)
    part = np.s_[100:, 40:]
    assert decibels(result[part], clean[part]) > decibels(noisy[part], clean[part]) + 3


@pytest.mark.full
def test_smeared_noise_in_a_volume_is_removed():
    clean = np.stack([np.roll(GREY[:96, :128], i, 0) for i in range(10)])
    noisy = clean + 0.06 * grain(clean.shape, (0, 0, 1.5))
    assert decibels(tb.denoise(noisy, ndim=3, remove="smear"), clean) > decibels(noisy, clean) + 5


@pytest.mark.first_case
@pytest.mark.parametrize(("samples", "own", "scale"), [(8, 0, 1), (3, 0, 1e4), (16, 0.05, 1e-3)])
def test_noise_that_multiplies_all_channels_ends_above_the_best_blur(samples, own, scale):
    clean, rng = scale * COLOUR**2.2, np.random.default_rng(0)
    factor = rng.gamma(samples, 1 / samples, (160, 160, 1)) * rng.normal(1, own, clean.shape)
    result = tb.denoise(noisy := clean * factor)
    assert decibels(result, clean) > best_blur(noisy, clean) + 1
    assert_allclose(result.mean((0, 1)), noisy.mean((0, 1)), rtol=0.02)
    assert_allclose(tb.estimate_noise(noisy), (noisy - clean).std((0, 1)), rtol=0.25)


def test_noise_that_is_added_to_all_channels_ends_above_the_best_blur():
    noisy = COLOUR + 0.05 * grain((160, 160, 1), 0)
    assert decibels(tb.denoise(noisy), COLOUR) > best_blur(noisy, COLOUR) + 1
    assert report(noisy).encodings == ("noise that is added to all channels alike",)


@pytest.mark.parametrize("subsampling", [1, 2])
def test_the_noise_of_a_jpeg_with_coarse_colours_is_not_taken_as_shared(subsampling):
    noisy = np.uint8(255 * (COLOUR + 0.06 * grain(COLOUR.shape, 0)).clip(0, 1))
    Image.fromarray(noisy).save(file := io.BytesIO(), "JPEG", quality=95, subsampling=subsampling)
    assert report(np.array(Image.open(file))).encodings == ()


@pytest.mark.parametrize("name", ["brick", "grass", "gravel", "text"])
def test_a_streaky_or_tinted_texture_is_not_taken_for_such_noise(name):
    texture = getattr(data, name)()[:160, :160] / 255
    assert report(texture[..., None] * [1, 0.8, 0.5]).encodings == ()
    assert report(texture + 0.02 * grain(texture.shape, 0)).encodings == ()


@pytest.mark.parametrize("sigma", [0, 2])
def test_lines_of_small_print_are_not_taken_for_smeared_noise(sigma):
    rng = np.random.default_rng(0)
    strokes = (rng.random((160, 40)) < 0.3).repeat(4, 1) & (np.arange(160) % 7 < 4)[:, None]
    page = 230 - 200.0 * strokes + rng.normal(0, sigma, strokes.shape)
    assert report(page).encodings == ()
