"""Samples that are missing come back as they were, and take no part."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import torch_beltrami as tb
from tests.helpers import close, decibels
from torch_beltrami._restore.images import unpack
from torch_beltrami._restore.smooth import smooth

KERNEL = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
FILTERS = {
    "denoise": tb.denoise,
    "deblur": partial(tb.deblur, kernel=KERNEL),
    "smooth": lambda x, missing=None: smooth(
        unpack(x, "auto", missing), tb.BeltramiDiffusion(), None, torch.device("cpu")
    ),
}
each_filter = pytest.mark.parametrize("name", FILTERS)


def holes(shape, side=160):
    rng, (y, x) = np.random.default_rng(1), np.mgrid[:side, :side]
    field = ndimage.gaussian_filter(rng.normal(size=x.shape), 8)
    return {
        "half": x < y,
        "blobs": field > np.median(field),
        "stripes": y % 16 < 3,
        "specks": rng.random(x.shape) < 0.1,
    }[shape]


@pytest.mark.first_case
@each_filter
@pytest.mark.parametrize("shape", ["half", "blobs", "stripes", "specks"])
def test_valid_samples_come_within_0_7_db_of_the_result_without_holes(scene, name, shape):
    blurred, noise = (ndimage.convolve(scene, KERNEL), 0.01) if name == "deblur" else (scene, 0.04)
    image, valid = blurred + np.random.default_rng(0).normal(0, noise, scene.shape), ~holes(shape)
    whole, holed = FILTERS[name](image), FILTERS[name](np.where(valid, image, np.nan))
    assert_array_equal(np.isfinite(holed), valid)
    assert decibels(holed[valid], scene[valid]) > decibels(whole[valid], scene[valid]) - 0.7


@pytest.mark.parametrize("function", [*FILTERS.values(), tb.estimate_noise])
def test_every_way_of_marking_holes_gives_the_same_whatever_they_hold(scene, function):
    image, mask = (
        (scene[:40, :40, None] + np.random.default_rng(0).normal(0, 0.05, (40, 40, 3))).astype(
            "f4"
        ),
        holes("blobs", 40),
    )
    full = np.broadcast_to(mask[..., None], image.shape)
    marked = {
        x: np.where(full, np.float32(x), image) for x in (np.nan, -9999, np.inf, -3.4028235e38)
    }
    results = [function(x, missing=value) for value, x in marked.items()]
    results += [function(marked[np.inf], missing=mask), function(np.ma.MaskedArray(image, full))]
    if function is not tb.estimate_noise:
        assert_array_equal(results[-1].mask, full)
        for result, source in zip(results, [*marked.values(), marked[np.inf], image], strict=True):
            assert_array_equal(np.asarray(result)[full], source[full])
        results = [np.asarray(result)[~full] for result in results]
    for result in results:
        assert_array_equal(result, results[0])


@each_filter
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "f2"])
def test_no_valid_sample_becomes_the_marker(name, dtype):
    image = np.random.default_rng(0).choice([1098, 1099, 1101, 1102], (24, 24)) - 1000 * (
        dtype == "u1"
    )
    marker = 100 if dtype == "u1" else 1100
    image[3, 4] = marker
    options = {} if name == "smooth" else {"sigma": 20}
    assert np.argwhere(
        FILTERS[name](image.astype(dtype), missing=marker, **options) == marker
    ).tolist() == [[3, 4]]


@each_filter
def test_an_image_or_a_channel_that_is_all_missing_comes_back(name):
    image = torch.rand(2, 2, 12, 12)
    image[0], image[1, 0] = torch.nan, torch.nan
    assert torch.equal(FILTERS[name](image).isnan(), image.isnan())


def test_a_wrong_mask_is_named():
    with pytest.raises(ValueError, match=r"missing must be .* \(4, 5\), got shape \(5, 4\)"):
        tb.denoise(np.zeros((4, 5)), missing=np.zeros((5, 4), bool))
    with pytest.raises(TypeError, match="missing must be a number or a boolean mask, got float64"):
        tb.denoise(np.zeros((4, 5)), missing=np.zeros((4, 5)))


@pytest.mark.parametrize("fidelity", [tb.L2(), tb.Charbonnier()])
def test_a_layer_ignores_nan_where_lambda_is_zero(fidelity, backend):
    start, lam = torch.rand(1, 8, 9), 3.0 * (torch.rand(1, 8, 9) < 0.7)
    observed = torch.rand(1, 8, 9).masked_fill(lam == 0, torch.nan).requires_grad_()
    layer = tb.BeltramiDiffusion(2.0, 1.0, fidelity=fidelity, backend=backend)
    close(layer(start, observed, lam=lam), layer(start, observed.nan_to_num(), lam=lam), 1e-6)
    for result in (layer(observed, lam=lam), tb.RRE(layer)(observed, lam=lam)):
        assert (
            result.isfinite().all()
            and torch.autograd.grad(result.sum(), observed)[0].isfinite().all()
        )


def test_the_estimate_is_that_of_the_valid_samples(scene):
    image = scene + np.random.default_rng(0).normal(0, 0.05, scene.shape)
    assert_allclose(tb.estimate_noise(image, missing=holes("half")), [0.05], rtol=0.1)
