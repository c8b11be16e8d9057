"""The kernels that are made from formulas, against the PyTorch path: values and gradients."""

from functools import partial

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import HAS_TRITON, close, sampled
from torch_beltrami._equations.nonlinear import DIFFUSIVITIES

GPU = "cuda" if torch.cuda.is_available() else "cpu"
triton = pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")


def alone(layer, u, guide, field):
    return layer(u)


def guided(layer, u, guide, field):
    return layer(u, guide=guide, dt=field.round(), contrast=field)  # Some Δt are zero.


def pulled(layer, u, guide, field):
    return layer(u, u * field, guide=guide, beta=3 * field[:1], lam=field, dt=field.round())


def sparse(layer, u, guide, field):
    return layer(u, field, guide, beta=2 * field) + layer(u, field)


def masked(layer, u, guide, field):
    arguments = (u, field, guide) if isinstance(layer, tb.Propagate) else (u,)
    return layer(*arguments, mask=field > 0.3)


def enlarged(layer, u, guide, field):
    coarse = (..., *[slice(None, None, 3)] * layer.ndim)
    return layer(u[coarse], guide, field[coarse], beta=30 * field, mask=field > 0.2)


nonlinear, beltrami = partial(tb.NonlinearDiffusion, 0.3), partial(tb.BeltramiDiffusion, 3.0, 0.2)
CASES = {
    "nonlinear": (nonlinear, alone),
    "presmoothed": (partial(nonlinear, presmooth=0.6, scheme="lod"), guided),
    "propagate": (partial(tb.Propagate, beta=3.0), sparse),
    "monte": (partial(tb.MONTE, 0.3), lambda layer, u, guide, field: layer(u, u * field)),
    "beltrami": (beltrami, alone),
    "charbonnier": (partial(beltrami, stencil="central", fidelity=tb.Charbonnier()), pulled),
    "masked beltrami": (partial(beltrami, normalize=True), masked),
    "upsample": (partial(tb.GuidedUpsample, lam=0.1), enlarged),
    "masked nonlinear": (nonlinear, masked),
    "masked propagate": (partial(tb.Propagate, beta=3.0), masked),
}
VARIANTS = {name: (partial(nonlinear, diffusivity=name), alone) for name in DIFFUSIVITIES}
VARIANTS |= {x: (partial(tb.MONTE, 0.3, model=x), CASES["monte"][1]) for x in ("pm", "tv", "ccad")}
VARIANTS["edge_dt"] = partial(nonlinear, edge_dt=0.3), alone
VARIANTS["explicit"] = partial(beltrami, dt=0.02, scheme="explicit"), pulled


def assert_agree(case, backend, shape, dtype=torch.float64, **more):
    (make, call), (n, channels, *size) = case, shape
    device, results = GPU if backend == "triton" else "cpu", []
    inputs = [0.1 + torch.rand(n, c, *size, dtype=dtype, device=device) for c in (channels, 2, 1)]
    grad = torch.randn_like(inputs[0])
    for name in (backend, "torch"):
        options = {"ndim": len(size), "spacing": (0.7, 1.3, 0.9)[: len(size)], "backend": name}
        layer = make(steps=1, **options, **more).to(device, dtype)
        out = call(layer, *(x.requires_grad_() for x in inputs))
        grads = torch.autograd.grad(
            out, [*inputs, *layer.parameters()], grad, materialize_grads=True
        )
        results.append([out, *grads])
    for actual, expected in zip(*results, strict=True):
        scale = 1 + expected.abs().max()
        close(actual / scale, expected / scale, 1e-10 if dtype == torch.float64 else 2e-4)


@pytest.mark.parametrize("name", sampled(CASES, "nonlinear", "monte"))
@pytest.mark.parametrize(
    "size",
    [(1, 1), (1, 7), (9, 1), (19, 50), *sampled([(1,), (41,), (1, 1, 1), (2, 1, 3), (7, 6, 37)])],
)
def test_numba_agrees_at_sizes_from_one_up(name, size):
    if name == "monte" and len(size) == 1:
        pytest.skip("MONTE has two or three axes")
    assert_agree(CASES[name], "numba", (2, 3, *size))


@pytest.mark.parametrize("name", sampled(CASES, "beltrami"))
def test_numba_agrees_in_float32_on_one_channel_and_several_threads(name, threads):
    threads(3)
    assert_agree(CASES[name], "numba", (1, 1, 20, 70, 75), torch.float32)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["beltrami", "nonlinear", "propagate"])
@pytest.mark.parametrize("shape", [(1, 2, 3000), (21, 2, 37)])
def test_numba_agrees_on_one_long_signal_and_on_many(name, shape):
    assert_agree(CASES[name], "numba", shape)


@pytest.mark.parametrize("name", sampled(VARIANTS))
def test_numba_agrees_for_every_option(name):
    assert_agree(VARIANTS[name], "numba", (1, 2, 3, 5, 35))


@triton
@pytest.mark.parametrize("name", sampled(CASES, "nonlinear", "monte"))
@pytest.mark.parametrize(
    "shape", sampled([(1, 1, 1, 1), (2, 3, 3, 5), (1, 2, 2, 3, 4)], (2, 3, 3, 5))
)
def test_triton_agrees_at_sizes_from_one_up(name, shape):
    assert_agree(CASES[name], "triton", shape, torch.float32 if shape[0] == 2 else torch.float64)


IMPLICIT = partial(beltrami, dt=9.0, scheme="implicit")


@pytest.mark.full
@pytest.mark.parametrize(
    ("backend", "call", "shape", "options"),
    [
        ("numba", pulled, (2, 3, 7, 35), {"fidelity": tb.Charbonnier()}),
        ("numba", masked, (2, 2, 5, 19), {"periodic": (False, True)}),
        ("numba", alone, (1, 1, 3, 4, 18), {}),
        ("numba", alone, (2, 2, 21), {}),
        pytest.param("triton", pulled, (2, 2, 3, 5), {}, marks=triton),
    ],
)
def test_the_implicit_step_agrees(backend, call, shape, options):
    assert_agree((IMPLICIT, call), backend, shape, **options)


RINGS = [
    ((3, 37), (False, True)),
    ((1, 2), True),
    ((5, 2, 19), (True, False, True)),
    ((7, 1), True),
]


@pytest.mark.parametrize("name", sampled(CASES, "beltrami"))
def test_numba_agrees_on_periodic_axes(name):
    for size, periodic in RINGS[: 4 if name in ("beltrami", "presmoothed") else 2]:
        assert_agree(CASES[name], "numba", (2, 2, *size), periodic=periodic)


@triton
@pytest.mark.parametrize("name", sampled(CASES, "nonlinear"))
def test_triton_agrees_on_periodic_axes(name):
    assert_agree(CASES[name], "triton", (1, 2, 5, 2), periodic=True)
    assert_agree(CASES[name], "triton", (1, 1, 1, 4), torch.float32, periodic=(False, True))


@triton
@pytest.mark.parametrize(
    ("name", "size", "most"),
    [
        ("beltrami", (4, 4), 3),
        ("beltrami", (2, 2, 2), 5),
        ("nonlinear", (4, 4), 3),
        ("monte", (4, 4), 1),
    ],
)
def test_a_step_takes_few_launches(name, size, most, launches):
    layer = CASES[name][0](steps=1, ndim=len(size), backend="triton").to(GPU)
    layer(torch.rand(1, 3, *size, device=GPU))
    assert 0 < len(launches) <= most


@pytest.mark.parametrize("boundary", ["reflect", "unknown"])
@pytest.mark.parametrize(
    ("size", "taps"), [((1, 1), (1, 1)), ((6, 40), (6, 2)), ((21, 70), (7, 15))]
)
def test_the_direct_convolution_equals_the_one_that_takes_gradients(size, taps, boundary):
    blur, u = tb.Blur(torch.rand(taps).double(), boundary=boundary), torch.rand(2, *size).double()
    for function in (blur.blur, blur.adjoint):
        close(function(u), function(u.clone().requires_grad_()).detach())


def test_memory_that_is_kept_for_later_is_never_that_of_a_living_result(no_grad):
    layer, u = tb.NonlinearDiffusion(steps=2), torch.rand(1, 600, 600)
    view = layer(u)[0, 5:].numpy()
    expected = view.copy()
    for _ in range(4):
        layer(1 - u)
    assert (view == expected).all()
