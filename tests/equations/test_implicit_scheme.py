"""Backward Euler for the whole operator."""

from functools import partial

import pytest
import torch
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests import dense
from tests.helpers import close, noisy, rand, sampled

implicit = partial(tb.BeltramiDiffusion, scheme="implicit", backend="torch")
step = partial(tb.functional.beltrami_step, scheme="implicit")


@pytest.mark.parametrize(("dt", "most"), [(1, 0.01), (10, 0.08), (500, 0.12)])
@pytest.mark.parametrize("stencil", ["one_sided", "central"])
@pytest.mark.parametrize("lam", [0, 0.1])
def test_a_step_is_close_to_the_dense_solve(dt, most, stencil, lam, photo):
    u = noisy(guide := photo[0, :, 40:56, 40:60].double())
    exact = torch.from_numpy(dense.beltrami(u, u, guide, 10, lam, dt, "implicit", stencil))
    found = step(u, guide=guide, beta=10, lam=lam, dt=dt, stencil=stencil, backend="torch")
    assert (found - exact).norm() < most * (exact - u).norm()


def test_a_step_along_one_axis_is_exact():
    u = rand(2, 30)
    exact = dense.beltrami(u, u, u, 3, 0.1, 40, "implicit", "one_sided")
    close(step(u, beta=3, lam=0.1, dt=40, ndim=1, backend="torch"), torch.from_numpy(exact))


@torch.no_grad()
def test_a_longer_step_smooths_more_and_a_guide_makes_none_grow(photo):
    noise, layer = torch.randn(1, 64, 64), partial(implicit, backend="auto")
    left = [layer(dt=dt, steps=2, normalize=True)(noise).std() for dt in (2, 10, 50, 500, 1e6)]
    assert left == sorted(left, reverse=True)
    for dt in 50, 1e4:
        assert layer(dt=dt, steps=20)(noisy(photo), guide=photo).abs().max() < 1.1


@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
@pytest.mark.parametrize("name", sampled(["torch", "numba"], "torch"))
def test_values_of_any_size_and_a_flat_image_have_finite_gradients(scale, name):
    u = torch.rand(2, 6, 7)
    scaled = (1 + scale * u if not scale else scale * u).requires_grad_()
    result = step(scaled, beta=3 / (scale or 1), dt=20, backend=name)
    close(result / (scale or 1), step(u if scale else u**0, beta=3, dt=20, backend=name), 1e-4)
    assert torch.autograd.grad(result.sum(), scaled)[0].isfinite().all()


def test_gradients_are_those_of_the_iterations():
    def call(u, guide, beta, lam, dt):
        return step(u, u**2, guide=guide, beta=beta, lam=lam, dt=9 * dt, backend="torch")

    assert gradcheck(call, [rand(1, n, 4, 5, grad=True) for n in (2, 3, 1, 1, 1)], fast_mode=True)


@pytest.mark.parametrize("fidelity", [tb.L2(), tb.Charbonnier(0.1), tb.Blur([[0.3, 0.7]])])
@pytest.mark.parametrize("guided", sampled([False, True], True))
def test_the_steady_state_and_its_gradients_are_those_of_douglas(fidelity, guided):
    u, results = rand(2, 2, 6, 7, grad=True), []
    keywords = {"guide": rand(2, 1, 6, 7)} if guided else {}
    for scheme, dt in ("implicit", 300.0), ("douglas", 2.0):
        layer = implicit(3.0, 0.3, dt, scheme=scheme, fidelity=fidelity).double()
        result = tb.RRE(layer, tol=1e-10)(u, **keywords)
        results.append([result, *torch.autograd.grad(result.sin().sum(), [u, *layer.parameters()])])
    close(*results, 1e-6)
