import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torch_beltrami as tb
from tests.helpers import close, decibels, noisy, psnr
from tests.restore.helpers import best_richardson_lucy, gaussian

SHAKE = torch.eye(9)[:, 1:] * torch.linspace(1, 3, 8) / 16


@pytest.mark.parametrize(("sigma", "gain"), [(0.002, 8), (0.01, 4), (0.05, 3)])
def test_it_sharpens_at_a_known_or_estimated_noise_level(photo, sigma, gain):
    blurred = noisy(tb.Blur(SHAKE).blur(photo), sigma)
    told = psnr(tb.deblur(blurred, SHAKE, sigma), photo)
    assert told > psnr(blurred, photo) + gain
    assert psnr(tb.deblur(blurred, SHAKE), photo) > told - 0.3


def test_neither_the_images_range_nor_the_kernels_sum_matters(photo):
    blurred = noisy(tb.Blur(SHAKE).blur(photo), 0.01)[0].permute(1, 2, 0).numpy()
    result = tb.deblur((blurred * 4000 + 500).astype("u2"), (7 * SHAKE).tolist(), 40)
    assert np.abs((result - 500.0) / 4000 - tb.deblur(blurred, SHAKE, 0.01)).mean() < 1e-3


def test_given_parameters_give_the_steady_state_of_the_layer(photo):
    blurred = noisy(tb.Blur(SHAKE).blur(photo[..., :40, :40]), 0.01)
    layer = tb.BeltramiDiffusion(10.0, 2.0, 5.0, fidelity=tb.Blur(SHAKE), learn=())
    close(tb.deblur(blurred, SHAKE, beta=10.0, lam=2.0), tb.RRE(layer)(blurred), 1e-2)


def test_a_flat_image_stays_flat():
    flat = np.full((20, 30), 77, np.uint8)
    np.testing.assert_array_equal(tb.deblur(flat, SHAKE), flat)


def photographed(scene, kernel, sigma=0.01):
    """With light from outside the frame: the image, and the part of the scene in its frame."""
    image = signal.fftconvolve(scene, kernel, "valid")
    frame = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n)
        for k, n in zip(kernel.shape, image.shape, strict=True)
    )
    return image + np.random.default_rng(0).normal(0, sigma, image.shape), scene[frame]


def test_it_beats_the_flow_in_the_whole_image_and_at_the_frame(scene):
    image, clean = photographed(scene, kernel := SHAKE.double().numpy() / SHAKE.sum().item())
    ours, flow = tb.deblur(image, kernel), tb.deblur(image, kernel, beta=30.0)
    rim = np.pad(np.zeros(np.subtract(clean.shape, 12), bool), 6, constant_values=True)
    assert decibels(ours, clean) > decibels(flow, clean) + 1.5
    assert decibels(ours[rim], clean[rim]) > decibels(flow[rim], clean[rim]) + 1.5


def test_a_kernel_that_is_a_tenth_too_wide_still_helps(scene):
    image, clean = photographed(scene, gaussian(1.6, 1.6))
    assert decibels(tb.deblur(image, gaussian(1.76, 1.76)), clean) > decibels(image, clean) + 2


def test_camera_noise_is_not_sharpened(scene):
    image, clean = photographed(scene, gaussian(1.2, 1.2), 0)
    image += ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.06, image.shape), 0.8)
    assert decibels(tb.deblur(image, gaussian(1.2, 1.2)), clean) > decibels(image, clean) + 1


@pytest.mark.full
@pytest.mark.parametrize(
    "kernel", [gaussian(1.5, 1.5), np.ones((1, 17)) / 17], ids=["gaussian", "streak"]
)
@pytest.mark.parametrize(("tile", "copies"), [(50, 2), (300, 8)], ids=["network", "data"])
def test_tiles_agree_with_the_whole(scene, kernel, tile, copies):
    image, clean = photographed(np.hstack([np.rot90(scene, i) for i in range(copies)]), kernel)
    tiled, whole = (decibels(tb.deblur(image, kernel, tile=x), clean) for x in (tile, None))
    assert tiled == pytest.approx(whole, abs=0.05)


@pytest.mark.full
def test_a_volume_comes_out_above_richardson_lucy():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 44, 44)), 4)
    kernel = gaussian(1.5, 1, 1, radius=3)
    image, clean = photographed(0.2 + 0.5 * ndimage.gaussian_filter(1.0 * (field > 0), 0.5), kernel)
    assert (
        decibels(tb.deblur(image, kernel), clean) > best_richardson_lucy(image, kernel, clean) + 1
    )


def star_field(width):
    rng, sky = np.random.default_rng(0), np.zeros((96, 96))
    sky[tuple(rng.integers(8, 88, (2, 15)))] = rng.uniform(500, 20000, 15)
    return 2 + ndimage.gaussian_filter(sky, width)


@pytest.mark.first_case
@pytest.mark.parametrize(("width", "lead"), [(0, -0.5), (0.7, -0.5), (1.2, -0.5), (None, 0)])
def test_counts_are_never_negative_and_keep_their_flux(width, lead, scene):
    clean = 2 + 100 * scene[:96, :96] if width is None else star_field(width)
    kernel = gaussian(2, 2)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(clean, kernel)).astype(float)
    result = tb.deblur(counts, kernel, noise="poisson")
    assert result.min() >= 0 and result.sum() == pytest.approx(counts.sum())
    assert decibels(result, clean) > best_richardson_lucy(counts, kernel, clean) + lead
    assert (
        decibels(tb.deblur(counts / 500, kernel, noise="poisson") * 500, clean)
        > decibels(result, clean) - 1
    )
    assert tb.deblur(counts, kernel).min() >= 0


def test_one_point_far_from_blobs_stays_a_point():
    clean = np.pad(star_field(2.0), ((0, 0), (0, 200)), constant_values=2)
    clean[40, 260] = 20000
    counts = np.random.default_rng(0).poisson(ndimage.convolve(clean, gaussian(2, 2))).astype(float)
    assert tb.deblur(counts, gaussian(2, 2), noise="poisson")[40, 260] > 0.3 * 20000


def test_a_cameras_offset_in_the_kernel_gets_a_warning_and_a_true_kernel_none(recwarn):
    image, psf = np.random.default_rng(0).random((32, 32)), gaussian(2, 2, radius=15)
    y, x = np.mgrid[-7:8, -7:8]
    for kernel in (psf, gaussian(3, 3, radius=3), np.ones((9, 9)), 1 / (1 + x**2 + y**2) ** 1.5):
        tb.deblur(image, kernel, 0.1)
    assert not [w for w in recwarn if "background" in str(w.message)]
    bead = np.random.default_rng(0).normal(100 + 2000 * psf / psf.max(), 2)
    with pytest.warns(UserWarning, match=r"background of about (99|100).*offset, subtract"):
        tb.deblur(image, bead, 0.1)


def test_a_rim_of_zeros_may_reach_beyond_the_image():
    image = np.random.default_rng(0).random((12, 12))
    np.testing.assert_array_equal(*(tb.deblur(image, np.pad(SHAKE, n), 0.1) for n in (0, 20)))


def test_long_work_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr("torch_beltrami._restore.tiling._PATIENCE", 0)
    for progress, terminal in ((False, True), (True, True), (True, False)):
        monkeypatch.setattr("sys.stderr.isatty", lambda answer=terminal: answer)
        tb.deblur(torch.rand(12, 12), SHAKE, progress=progress)
        assert ("round" in capsys.readouterr().err) == (progress and terminal)
