"""`denoise` with no argument does no harm to pictures that are easily taken for noise."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, transform

import torch_beltrami as tb
from tests.helpers import decibels


def distance_to_lattice(u, v):
    return np.hypot(u - u.round(), v - v.round())


def weave(u, v):
    over = (np.floor(u) + np.floor(v)) % 2
    return np.where(over, np.sin(np.pi * (u % 1)), 0.7 * np.sin(np.pi * (v % 1)))


PATTERNS = {
    "lattice": lambda u, v: np.exp(-(distance_to_lattice(u, v) ** 2) / 0.08),
    "gauze": lambda u, v: (2 + np.cos(2 * np.pi * u) + np.cos(2 * np.pi * v)) / 4,
    "weave": weave,
    "halftone": lambda u, v: 1.0 * (distance_to_lattice(u, v) < 0.35),
    "mosaic": lambda u, v: np.array([[0.1, 0.9], [0.7, 0.4]])[1 * (u % 1 < 0.5), 1 * (v % 1 < 0.5)],
}


def gain(clean, sigma, seed=0):
    noisy = clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)
    return decibels(tb.denoise(noisy), clean) - decibels(noisy, clean)


@pytest.mark.full
@settings(max_examples=100)
@example("halftone", 2, 0, 0.01, 0.8, False)
@example("mosaic", 2.3, 0.8, 0.01, 0.8, False)
@given(
    st.sampled_from(list(PATTERNS)),
    st.integers(2, 16) | st.floats(2, 16),
    st.floats(0, np.pi),
    st.sampled_from([0.01, 0.04, 0.1]),
    st.floats(0.1, 0.9),
    st.booleans(),
)
def test_no_repeating_pattern_comes_out_worse(name, period, angle, sigma, contrast, colour):
    y, x = np.mgrid[:96, :96] / period
    u, v = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    clean = 0.05 + contrast * PATTERNS[name](u, v)
    assert gain(clean[..., None] * [1, 0.7, 0.3] if colour else clean, sigma) > -0.5


def test_a_crystal_lattice_in_counts_keeps_its_contrast_and_beats_a_blur():
    y, x = np.mgrid[:128, :128] / 8
    clean = 40 + 60 * PATTERNS["lattice"](0.97 * x + 0.24 * y, 0.97 * y - 0.24 * x)
    counts = np.random.default_rng(0).poisson(clean) * 1.0
    result = tb.denoise(counts)
    assert np.cov(result.ravel(), clean.ravel())[0, 1] > 0.9 * clean.var()
    assert decibels(result, clean) > decibels(ndimage.gaussian_filter(counts, 0.6), clean)


@pytest.mark.parametrize("name", ["gravel", "grass"])
@pytest.mark.parametrize("shrink", [2, 3])
def test_a_nearly_clean_fine_texture_is_not_smoothed_away(name, shrink):
    clean = transform.downscale_local_mean(getattr(data, name)()[:510, :510] / 255, shrink)
    assert gain(clean, 0.01) > -1


@pytest.mark.parametrize("side", [8, 16])
def test_a_tiny_nearly_clean_crop_is_left_nearly_alone(side):
    assert gain(data.camera()[120 : 120 + side, 230 : 230 + side] / 255, 0.005) > -1


def test_the_manuals_recipes_serve_speckle_and_rician_noise(scene):
    rng = np.random.default_rng(0)
    clean = 0.02 + scene**2
    speckled = clean * rng.exponential(size=clean.shape)
    result = np.exp(tb.denoise(np.log(speckled)) + np.euler_gamma)
    assert decibels(result, clean) > decibels(ndimage.gaussian_filter(speckled, 2), clean)
    magnitude = np.hypot(0.2 + rng.normal(0, 0.12, (96, 96)), rng.normal(0, 0.12, (96, 96)))
    result = np.sqrt((tb.denoise(magnitude**2) - 2 * 0.12**2).clip(0))
    assert result.mean() == pytest.approx(0.2, abs=0.01) and magnitude.mean() > 0.23
