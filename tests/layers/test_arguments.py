"""No argument is ignored in silence, and what a docstring allows works."""

import warnings
from functools import partial

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, sampled
from torch_beltrami._equations.nonlinear import DIFFUSIVITIES

beltrami, nonlinear = (
    partial(tb.BeltramiDiffusion, 3.0, 0.2, steps=2),
    partial(tb.NonlinearDiffusion, 0.3, steps=2),
)
U = torch.rand(2, 4, 6, 8, generator=torch.Generator().manual_seed(0)).round(decimals=1)
SPARSE, COARSE = (U, U[:, :1] > 0.5, U), (U[..., ::2, ::2], U)
MAPS = {
    **{
        f"{scheme} {x}": (partial(beltrami, scheme=scheme), [U], x)
        for scheme in ("douglas", "implicit", "aos")
        for x in ("beta", "lam", "dt")
    },
    **{
        f"{x} contrast": (partial(nonlinear, diffusivity=x), [U], "contrast") for x in DIFFUSIVITIES
    },
    "nonlinear dt": (nonlinear, [U], "dt"),
    "dt beside edge_dt": (partial(nonlinear, edge_dt=0.5), [U], "dt"),
    "dufort_frankel dt": (partial(nonlinear, scheme="dufort_frankel"), [U], "dt"),
    **{
        f"propagate {x}": (partial(tb.Propagate, refine=2), SPARSE, x)
        for x in ("beta", "dt", "finish")
    },
    "upsample beta": (partial(tb.GuidedUpsample, steps=3), COARSE, "beta"),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("backend", sampled(["torch", "numba"], "torch"))
def test_a_map_may_be_zero(name, backend):
    (make, (u, *rest), argument), field = MAPS[name], torch.randn(2, 1, 6, 8).relu()
    field[1] = 0
    layer, u = make(backend=backend), u.clone().requires_grad_()
    result = layer(u, *rest, **{argument: field.requires_grad_()})
    grads = torch.autograd.grad(
        result.square().sum(), [u, field, *layer.parameters()], materialize_grads=True
    )
    assert all(x.isfinite().all() for x in (result, *grads))
    if argument in ("dt", "contrast") and not rest:
        close(result[1], u[1], 1e-5) if argument == "dt" else close(result.mean(), u.mean(), 1e-5)


class Term(tb.Fidelity):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize(
    ("function", "error", "text"),
    [
        (lambda u, f: f, TypeError, r"must return \(target, weight\)"),
        (lambda u, f: (None, None), TypeError, "must return tensors"),
        (lambda u, f: (f[..., ::2], None), ValueError, "target of the fidelity Term"),
        (lambda u, f: (f, f[:, :3]), ValueError, "weight of the fidelity Term"),
    ],
)
def test_what_a_fidelity_returns_is_checked(function, error, text, backend):
    for call in (
        beltrami,
        lambda **x: partial(tb.functional.beltrami_step, beta=1, lam=1, dt=1, **x),
    ):
        with pytest.raises(error, match=text):
            call(fidelity=Term(function), backend=backend)(U)


@pytest.mark.parametrize("weight", [2.0, torch.tensor([5.0, 0, 1, 2]).view(4, 1, 1).double()])
@pytest.mark.parametrize("scheme", sampled(["douglas", "implicit"], "douglas"))
def test_a_weight_may_be_a_number_or_differ_between_channels(weight, scheme):
    """The channels of an implicit step are independent only where it is exact, as on signals."""
    u = U if scheme == "douglas" else U[:, :, 0]
    weight = weight if scheme == "douglas" or isinstance(weight, float) else weight[..., 0]
    term, make = (
        Term(lambda u, f: (1 - f, weight)),
        partial(beltrami, scheme=scheme, ndim=u.ndim - 2),
    )
    found = make(fidelity=term)(u, guide=u[:, :1])
    for c, own in enumerate(torch.as_tensor(weight).flatten().expand(4)):
        alone = make(backend="torch")(u[:, [c]], 1 - u[:, [c]], guide=u[:, :1], lam=0.2 * own)
        close(found[:, [c]], alone, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tb.BeltramiDiffusion(fidelity=tb.Charbonnier())(U),
        lambda: tb.BeltramiDiffusion()(U, U),
        lambda: beltrami().step(U, U, lam=0),
        lambda: tb.BeltramiDiffusion(learn=("beta", "lam")),
        lambda: tb.functional.beltrami_step(U, U, beta=1, dt=1),
    ],
)
def test_an_argument_that_needs_lam_warns_without_it(call):
    with pytest.warns(UserWarning, match="lam"):
        call()


def test_an_argument_that_has_an_effect_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tb.BeltramiDiffusion(fidelity=tb.Charbonnier())(U, U, lam=0.1)
        tb.BeltramiDiffusion(normalize=True)(U, 2 * U)
        tb.RRE(tb.BeltramiDiffusion(), cycles=1)(U)
        tb.RRE(beltrami(dt=50.0))(U).sum().backward()


@pytest.mark.parametrize("kind", [tb.BeltramiDiffusion, tb.NonlinearDiffusion, tb.GuidedUpsample])
def test_groups_share_a_guide_that_they_cannot_divide(kind):
    layer, u = kind(groups=2, steps=2), U[..., ::2, ::2] if kind is tb.GuidedUpsample else U
    close(layer(u, guide=U[:, :3]), layer(u, guide=U[:, :3].repeat(1, 2, 1, 1)), 0)
    close(layer(u[0], guide=U[0, :3]), layer(u, guide=U[:, :3])[0], 1e-5)


@pytest.mark.parametrize("kind", [tb.BeltramiDiffusion, tb.NonlinearDiffusion])
def test_values_for_steps_and_groups_keep_their_places(kind):
    layer, values = kind(steps=2, per_step=True, groups=3), torch.arange(1.0, 7).view(2, 3)
    layer.dt = values
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        layer.dt = values.T
    close(layer.dt, values, 1e-6)
