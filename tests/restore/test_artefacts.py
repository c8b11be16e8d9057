"""`denoise(remove=...)`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import torch_beltrami as tb
from tests.helpers import decibels


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(160, 1), (1, 160)], ids=["rows", "columns"])
@pytest.mark.parametrize("deviation", [0.01, 0.03, 0.1])
def test_stripes_are_removed_along_either_axis(scene, rng, shape, deviation):
    noisy, stripes = scene + rng.normal(0, 0.03, scene.shape), rng.normal(0, deviation, shape)
    error = tb.denoise(noisy + stripes, remove=["stripes"]) - tb.denoise(noisy)
    assert error.std() < 0.004 + 0.35 * deviation


def test_a_few_bad_lines_are_removed_and_padding_stays(scene, rng):
    noisy = 1000 + 2000 * scene + rng.normal(0, 20, scene.shape)
    damaged = noisy + np.isin(np.arange(160), [30, 77, 78]) * 400
    result = tb.denoise(np.pad(damaged, 40).astype("u2"), strength=0, remove="stripes")
    assert (result[40:-40, 40:-40] - noisy).std() < 12 and not result[:38].any()


@pytest.mark.parametrize("name", ["camera", "coins", "brick", "astronaut"])
def test_a_picture_without_faults_loses_little(rng, name):
    clean = getattr(data, name)()[100:260, 100:260] / 255
    noisy = clean + rng.normal(0, 0.03, clean.shape)
    result = tb.denoise(noisy, remove=("hot_pixels", "stripes"))
    assert decibels(result, clean) > decibels(tb.denoise(noisy), clean) - 0.5


@pytest.mark.parametrize("height", [600, 3000, 60000])
def test_hot_and_dead_pixels_are_removed_alone_and_in_pairs(scene, rng, height):
    noisy = (2000 + 200 * scene + rng.normal(0, 10, scene.shape)).astype("u2")
    damaged = noisy.copy()
    damaged[::13, ::17] += height
    damaged[27::26, ::17] += height
    damaged[5::31, 7::29] = 0
    assert abs(tb.denoise(damaged, remove=["hot_pixels"]) - 1.0 * tb.denoise(noisy)).max() < 130
    assert abs(tb.denoise(damaged) - 1.0 * noisy).max() > 0.9 * height


def test_stars_and_thin_lines_are_no_hot_pixels(rng):
    points = np.zeros((96, 96))
    points[8:80:16, 8::16] = np.geomspace(100, 1e5, 30).reshape(5, 6)
    sky = 100 + ndimage.gaussian_filter(points, 0.7) + rng.normal(0, 3, points.shape)
    sky[88] += 500
    assert_allclose(tb.denoise(sky, strength=0, remove="hot_pixels"), sky, atol=15)


def test_each_channel_and_each_slice_has_its_own_faults(rng):
    volume = rng.normal(100, 2, (10, 40, 40, 2))
    damaged = volume.copy()
    damaged[3, 20, 20, 1] = 500
    result = tb.denoise(damaged, ndim=3, strength=0, remove="hot_pixels")
    assert abs(result - volume).max() < 12
    assert_array_equal(result[3, 20, 20, 0], volume[3, 20, 20, 0])


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 2), (3, 50), (40, 40)])
def test_tiny_and_flat_images_stay_as_they_are(shape):
    flat = np.full(shape, 7.0)
    assert_array_equal(tb.denoise(flat, remove=("hot_pixels", "stripes")), flat)


@pytest.mark.parametrize("wrong", ["hot", ["stripes", "dust"], True])
def test_an_unknown_fault_is_named(wrong):
    with pytest.raises(ValueError, match="remove must be one of 'stripes', 'hot_pixels'"):
        tb.denoise(np.zeros((4, 4)), remove=wrong)
