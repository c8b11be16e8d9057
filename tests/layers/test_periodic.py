"""Axes that wrap around: no place along them differs from any other."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests import dense
from tests.helpers import close, rand, sampled
from torch_beltrami._schemes.rules import NONLINEAR_SCHEMES

beltrami, nonlinear = (
    partial(tb.BeltramiDiffusion, 3.0, 0.2, 1.0, 2),
    partial(tb.NonlinearDiffusion, 0.5, 1.0, 2),
)


def alone(layer, u, guide, field):
    return layer(u)


def masked(layer, u, guide, field):
    return layer(u, guide=guide, dt=field, mask=field > 0.2)


def enlarged(layer, u, guide, field, **keywords):
    coarse = u[(..., *[slice(None, None, 2)] * layer.ndim)]
    return layer(coarse.masked_fill(coarse > 0.9, torch.nan), guide, **keywords)


def features(ndim, **options):
    return tb.FeatureUpsample(steps=3, **options)


def blurred(boundary):
    return lambda **x: beltrami(fidelity=tb.Blur(rand(*[2] * x["ndim"]), boundary=boundary), **x)


CASES = {
    "beltrami": (partial(beltrami, normalize=True), alone),
    "masked beltrami": (partial(beltrami, normalize=True, fidelity=tb.Charbonnier()), masked),
    "implicit": (partial(beltrami, scheme="implicit"), masked),
    "steady": (lambda **x: tb.RRE(beltrami(**x), tol=1e-12), alone),
    "presmoothed": (partial(nonlinear, presmooth=0.8, normalize=True), alone),
    "masked nonlinear": (partial(nonlinear, presmooth=0.8, scheme="adi"), masked),
    "monte": (partial(tb.MONTE, 0.3, steps=2), alone),
    "monte by aos": (partial(tb.MONTE, 0.3, steps=2, scheme="aos"), alone),
    "refine": (partial(tb.Refine, 0.7, beta=3.0), lambda f, u, z, x: f(u, z)),
    "adaptive": (partial(tb.AdaptiveBeltrami, 2, 2), lambda f, u, z, x: f(u)),
    "propagate": (partial(tb.Propagate, beta=3.0, refine=2), lambda f, u, z, x: f(u, x > 0.5, z)),
}
DOUBLED = {
    "blur": (blurred("reflect"), alone),
    "blur of a photograph": (blurred("unknown"), masked),
    "upsample": (partial(tb.GuidedUpsample, steps=3), enlarged),
    "bounded": (
        partial(tb.GuidedUpsample, steps=3, slopes=True, bounds="neighbours", lam=0.1),
        lambda *x: enlarged(*x, mask=x[3] > 0.1),
    ),
    "features": (features, enlarged),
}
SIZES = [
    ((3, 7), (False, True)),
    ((5, 1), True),
    ((2, 5), True),
    ((6,), True),
    ((2, 3, 4), (True, False, True)),
]


@pytest.mark.parametrize("name", CASES | DOUBLED)
@pytest.mark.parametrize("grid", sampled(SIZES, *SIZES[:2]))
@torch.no_grad()
def test_rolling_the_input_rolls_the_result(name, grid):
    (make, call), (size, periodic), cell = (CASES | DOUBLED)[name], grid, 1 + (name in DOUBLED)
    if ("monte" in name and len(size) == 1) or (name == "features" and len(size) != 2):
        pytest.skip("the layer has no such form")
    layer = make(ndim=len(size), periodic=periodic, backend="torch").double()
    inputs = [rand(2, channels, *(cell * n for n in size)) for channels in (2, 3, 1)]
    result, flags = call(layer, *inputs), np.broadcast_to(periodic, len(size))
    assert result.isfinite().all()
    for axis, wraps in enumerate(flags, 2):
        rolled = call(layer, *(x.roll(cell, axis) for x in inputs))
        assert torch.allclose(rolled, result.roll(cell, axis), 0, 1e-7) == wraps


@pytest.mark.parametrize("cells", [(1, 3), (5, 7)])
@torch.no_grad()
def test_periodic_features_are_the_middle_of_a_tiled_picture(cells):
    values, image = rand(1, 2, *cells), rand(1, 3, *(4 * n for n in cells))
    found = tb.FeatureUpsample(steps=80, periodic=True)(values, image)
    tiled = tb.FeatureUpsample(steps=80, periodic=True)(*(x.tile(5, 5) for x in (values, image)))
    close(found.tile(5, 5), tiled, 1e-6)
    assert (found - tb.FeatureUpsample()(values, image)).abs().max() > 1e-3


@pytest.mark.parametrize("scheme", ["douglas", "lod", "aos", "explicit"])
@pytest.mark.parametrize("grid", sampled(SIZES, SIZES[0]))
def test_a_beltrami_step_equals_dense_matrices(scheme, grid, backend):
    size, flags = grid[0], tuple(np.broadcast_to(grid[1], len(grid[0])))
    if len(size) == 3 and scheme in ("lod", "aos"):
        pytest.skip("these schemes have at most two axes")
    (u, observed, guide), spacing = rand(3, 2, *size), (0.9, 1.3, 1.1)[: len(size)]
    options = {
        "scheme": scheme,
        "ndim": len(size),
        "spacing": spacing,
        "periodic": flags,
        "backend": backend,
    }
    found = tb.functional.beltrami_step(
        u, observed, guide=guide, beta=2, lam=0.3, dt=0.15, **options
    )
    exact = dense.beltrami(u, observed, guide, 2, 0.3, 0.15, scheme, "one_sided", spacing, flags)
    close(found, torch.from_numpy(exact))


@pytest.mark.parametrize("scheme", [x for x in NONLINEAR_SCHEMES if x != "crank_nicolson"])
def test_nonlinear_steps_equal_dense_matrices(scheme, backend):
    u, options = (
        rand(2, 3, 5),
        {"diffusivity": "perona_malik", "scheme": scheme, "backend": backend},
    )
    layer = tb.NonlinearDiffusion(0.5, 0.2, 2, periodic=True, dtype=u.dtype, **options)
    close(
        layer(u), torch.from_numpy(dense.perona_malik(u, 0.5, 0.2, 2, scheme, None, (True, True)))
    )


@pytest.mark.parametrize(
    "name", sampled(["beltrami", "presmoothed", "masked nonlinear", "blur"], "beltrami")
)
def test_gradients_are_true(name, backend):
    make, call = (CASES | DOUBLED)[name]
    layer = make(ndim=2, periodic=True, backend=backend).double()
    inputs = [rand(1, channels, 3, 4, grad=True) for channels in (2, 3, 1)]
    assert gradcheck(partial(call, layer), inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("dt", [1e4, 1e30])
def test_a_huge_step_keeps_the_mean_and_the_range(dt, backend):
    u = torch.rand(2, 40, 300)
    result = tb.NonlinearDiffusion(9.0, dt, 1, scheme="lod", periodic=True, backend=backend)(u)
    close(result.mean((1, 2)), u.mean((1, 2)), 1e-5)
    assert result.std((1, 2)).max() < 1e-2


def test_the_area_counts_the_seam():
    ramp = torch.linspace(0, 1, 9).expand(1, 4, 9)
    areas = [tb.functional.beltrami_area(ramp.roll(i, 2), 5.0, periodic=True) for i in (0, 4)]
    close(*areas, 1e-5)
    assert areas[0] > 1.2 * tb.functional.beltrami_area(ramp, 5.0)


def test_the_flags_are_checked_shown_and_saved(tmp_path):
    for wrong, error in (
        (1, TypeError),
        ((0, 1), TypeError),
        ("x", TypeError),
        ([True], ValueError),
    ):
        with pytest.raises(error, match="periodic must"):
            tb.BeltramiDiffusion(periodic=wrong)
    tb.save(tb.FeatureUpsample(periodic=np.array([False, True])), tmp_path / "layer.pt")
    assert "periodic=(False, True)" in repr(tb.load(tmp_path / "layer.pt"))
    assert "periodic" not in repr(tb.BeltramiDiffusion(periodic=(False, False)))
