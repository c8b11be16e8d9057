import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests.helpers import close, psnr, rand
from torch_beltrami.functional import beltrami_step

KERNELS = [(1, 1), (3, 3), (2, 2), (1, 4), (4, 5), (9, 6), (11, 12), (3,), (10,), (2, 3, 4)]


def image_for(size):
    return rand(2, 2, *(5, 11, 12)[-len(size) :])


@pytest.mark.parametrize("size", KERNELS)
def test_blur_is_true_convolution_with_reflected_borders(size):
    kernel, u = rand(*size), image_for(size)
    expected = ndimage.convolve(u.numpy(), kernel.numpy()[None, None], mode="mirror")
    close(tb.Blur(kernel).blur(u).numpy(), expected)


@pytest.mark.parametrize("size", KERNELS)
def test_the_adjoint_is_exact_at_the_borders(size):
    blur, u, v = tb.Blur(rand(*size)), image_for(size).requires_grad_(), image_for(size)
    close(blur.adjoint(v), torch.autograd.grad(blur.blur(u), u, v)[0])


@pytest.mark.parametrize("size", [(3, 3), (4, 7)])
def test_the_stable_weight_bounds_the_normal_matrix(size):
    kernel = rand(*size) ** 8
    kernel[0, 0] = 3  # Off centre, so that reflection reads some samples four times.
    blur, basis = tb.Blur(kernel), torch.eye(72, dtype=torch.float64).view(72, 1, 8, 9)
    k, weight = blur.blur(basis).reshape(72, 72), blur(basis, basis)[1].flatten()
    assert torch.linalg.eigvalsh(weight.diag() - k @ k.T).min() > -1e-10
    assert torch.linalg.matrix_norm(k, 2) ** 2 > 1.5 * kernel.sum() ** 2


def test_forces_are_those_of_the_papers(backend):
    u, observed, blur = rand(1, 3, 7, 8), rand(1, 3, 7, 8), tb.Blur(rand(3, 4))

    def force(fidelity, lam):
        options = {"beta": 3.0, "dt": 1.0, "scheme": "explicit", "backend": backend}
        pulled = beltrami_step(u, observed, lam=lam, fidelity=fidelity, **options)
        return pulled - beltrami_step(u, **options)

    error = observed - u
    per_volume = force(None, 0.5) / error
    close(
        force(tb.Charbonnier(0.01), 0.7), per_volume * 0.7 * error / (error**2 + 0.01).sqrt(), 1e-8
    )
    expected = per_volume * 1.4 * blur.adjoint(observed - blur.blur(u))
    close(force(blur, 0.7), expected, 1e-8)
    close(force(tb.Blur(blur.kernel, splitting="center"), 0.7), expected, 1e-8)


@pytest.mark.parametrize("size", [(2, 3), (4, 4)])
def test_gradients_reach_the_kernel(size):
    def step(u, observed, kernel):
        return beltrami_step(u, observed, beta=2.0, lam=1.0, dt=2.0, fidelity=tb.Blur(kernel))

    assert gradcheck(
        step, [rand(1, 5, 6, grad=True), rand(1, 5, 6, grad=True), rand(*size, grad=True)]
    )


def test_gradcheck_passes_with_charbonnier():
    layer = tb.BeltramiDiffusion(3.0, 0.2, steps=2, fidelity=tb.Charbonnier())
    assert gradcheck(layer, [rand(2, 4, 5, grad=True), rand(2, 4, 5, grad=True)])


def test_a_parameter_kernel_is_learned_with_the_layer():
    kernel = torch.nn.Parameter(torch.ones(3, 3) / 9)
    assert any(p is kernel for p in tb.BeltramiDiffusion(fidelity=tb.Blur(kernel)).parameters())


def test_only_the_default_splitting_survives_a_large_step(photo):
    kernel = torch.eye(13) / 13
    blurred, results = tb.Blur(kernel).blur(photo), {}
    for splitting in ("bound", "center"):
        fidelity = tb.Blur(kernel, splitting=splitting)
        results[splitting] = tb.BeltramiDiffusion(30, 15, 10, 60, fidelity=fidelity, learn=())(
            blurred
        )
    assert psnr(results["bound"], photo) > psnr(blurred, photo) + 3
    assert not results["center"].abs().max() < 10


def test_charbonnier_beats_a_median_on_salt_and_pepper(photo):
    spoiled = torch.where(torch.rand_like(photo) < 0.1, torch.rand_like(photo).round(), photo)
    layer = tb.RRE(tb.BeltramiDiffusion(30.0, 0.1, 30.0, fidelity=tb.Charbonnier(), learn=()))
    median = torch.from_numpy(ndimage.median_filter(spoiled.numpy(), (1, 1, 3, 3)))
    assert psnr(layer(spoiled), photo) > psnr(median, photo)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (np.zeros((0, 3)), "empty"),
        ([[1.0, np.nan]], "finite"),
        ([[1.0, np.inf]], "finite"),
        ([[1.0, -1.0]], "sums to zero"),
        (np.zeros((3, 3)), "sums to zero"),
        (np.ones((3, 9)), "larger than the image"),
        (np.ones(3), "2 axes"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        tb.BeltramiDiffusion(lam=1.0, fidelity=tb.Blur(kernel))(torch.rand(1, 8, 8))
    with pytest.raises(ValueError, match=message):
        tb.deblur(torch.rand(8, 8), kernel)


@pytest.mark.parametrize("taps", [(2, 3), (5, 4)])
def test_an_unknown_boundary_uses_only_samples_that_the_kernel_covers(taps):
    kernel, u, v = rand(*taps), rand(1, 1, 9, 8), rand(1, 1, 9, 8)
    blur, inner = tb.Blur(kernel, boundary="unknown"), torch.zeros(9, 8, dtype=torch.bool)
    inner[(taps[0] - 1) // 2 : 9 - taps[0] // 2, (taps[1] - 1) // 2 : 8 - taps[1] // 2] = True
    close(blur.blur(u), tb.Blur(kernel).blur(u) * inner)
    close((blur.blur(u) * v).sum(), (u * blur.adjoint(v)).sum())
    layer = tb.BeltramiDiffusion(3.0, 1.0, fidelity=blur)
    close(layer(u, v), layer(u, v.masked_fill(~inner, torch.nan)), 0)


def test_the_kernel_is_transformed_once_for_all_steps(monkeypatch):
    shapes, transform = [], torch.fft.rfftn
    monkeypatch.setattr(
        torch.fft, "rfftn", lambda x, *rest: shapes.append(x.shape) or transform(x, *rest)
    )
    tb.BeltramiDiffusion(lam=1.0, steps=4, fidelity=tb.Blur(rand(4, 5)))(rand(1, 9, 9, grad=True))
    assert shapes.count((4, 5)) == 1 and len(shapes) == 1 + 4 * 2
