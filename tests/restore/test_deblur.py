import numpy as np
import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, noisy, psnr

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
