import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import torch_beltrami as tb
from tests.helpers import decibels


def tissue(thickness=1, side=40):
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(side * thickness, side, side)), 5
    )
    volume = ndimage.gaussian_filter(np.digitize(field / field.std(), [-0.8, 0.3]) / 3, 0.6)
    return volume.reshape(side, thickness, side, side).mean(1)


def noisy(volume, sigma=0.08):
    return volume + np.random.default_rng(1).normal(0, sigma, volume.shape)


@pytest.mark.first_case
@pytest.mark.parametrize("sigma", [None, 0.08])
def test_a_volume_gains_two_decibels_on_its_slices(sigma):
    clean = tissue()
    slices = decibels(tb.denoise(noisy(clean), sigma, channel_axis=None), clean)
    assert decibels(tb.denoise(noisy(clean), sigma, ndim=3), clean) > slices + 2


@pytest.mark.full
@pytest.mark.parametrize("thickness", [2, 4, 10])
@pytest.mark.parametrize("declared", [True, False])
def test_thick_slices_are_no_worse_than_slice_by_slice(thickness, declared):
    clean, spacing = tissue(thickness), (thickness, 1, 1) if declared else None
    slices = decibels(tb.denoise(noisy(clean), channel_axis=None), clean)
    assert decibels(tb.denoise(noisy(clean), ndim=3, spacing=spacing), clean) > slices - 1e-3


@pytest.mark.full
@pytest.mark.parametrize("kind", ["photons", "grain"])
def test_noise_that_is_not_white_also_gains_on_its_slices(kind):
    clean, rng = tissue(), np.random.default_rng(2)
    grain = ndimage.gaussian_filter(rng.normal(0, 0.2, clean.shape), (0, 0.8, 0.8))
    image = rng.poisson(20 * clean + 0.1) / 20 if kind == "photons" else clean + grain
    assert decibels(tb.denoise(image, ndim=3), clean) > decibels(
        tb.denoise(image, channel_axis=None), clean
    )


def test_tiles_agree_with_the_whole():
    image = noisy(np.concatenate([tissue(), tissue()[..., ::-1]], 2))
    assert decibels(tb.denoise(image, ndim=3, tile=40), tb.denoise(image, ndim=3, tile=None)) > 50


@pytest.mark.first_case
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 9, 3), (2, 3, 9, 10, 11)])
def test_any_shape_comes_back_with_its_type_and_its_holes(shape):
    image = torch.randint(50, 200, shape).to(torch.uint16)
    result = tb.denoise(image, ndim=3, missing=100)
    assert (result.shape, result.dtype) == (shape, image.dtype)
    assert_array_equal(result == 100, image == 100)


def test_the_noise_of_a_volume_is_estimated():
    assert_allclose(tb.estimate_noise(noisy(tissue()), ndim=3), [0.08], rtol=0.12)


@pytest.mark.first_case
@pytest.mark.parametrize(("slices", "axis", "gain"), [(6, 0, 1.5), (3, 2, 0.7), (2, 1, 0.3)])
def test_a_thin_volume_gains_from_its_neighbouring_slices(slices, axis, gain):
    clean = tissue(side=64)[30 : 30 + slices]
    apart = decibels(tb.denoise(noisy(clean), channel_axis=None), clean)
    result = tb.denoise(np.moveaxis(noisy(clean), 0, axis), ndim=3)
    assert decibels(np.moveaxis(result, axis, 0), clean) > apart + gain


def test_a_few_unrelated_slices_are_filtered_one_by_one():
    image = noisy(tissue(side=64)[::20])
    assert_allclose(tb.denoise(image, ndim=3), tb.denoise(image, channel_axis=None), atol=1e-5)
