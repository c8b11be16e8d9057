import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests import dense
from tests.helpers import close, rand
from torch_beltrami._equations.nonlinear import DIFFUSIVITIES
from torch_beltrami._schemes.rules import NONLINEAR_SCHEMES

CASES = [
    (scheme, size)
    for scheme in NONLINEAR_SCHEMES
    for size in [(7,), (1, 1), (5, 9), (3, 4, 2)]
    if scheme != "crank_nicolson" or len(size) == 1
]


def layer(*args, diffusivity="perona_malik", **options):
    return tb.NonlinearDiffusion(*args, diffusivity=diffusivity, dtype=torch.float64, **options)


@pytest.mark.parametrize(("scheme", "size"), CASES)
def test_each_scheme_equals_its_dense_matrices(scheme, size, backend):
    u, spacing, dt = (
        rand(2, *size),
        (0.9, 1.4, 1.1)[: len(size)],
        0.1 if scheme == "explicit" else 2.0,
    )
    result = layer(0.2, dt, 3, scheme=scheme, ndim=len(size), spacing=spacing, backend=backend)(u)
    close(result.detach().numpy(), dense.perona_malik(u, 0.2, dt, 3, scheme, spacing))


@pytest.mark.first_case
@pytest.mark.parametrize(("scheme", "size"), CASES)
def test_gradcheck_passes(scheme, size):
    model = layer(dt=0.1, steps=2, scheme=scheme, ndim=len(size), presmooth=0.5)
    inputs = [rand(2, *size, grad=True), rand(grad=True), rand(grad=True)]
    assert gradcheck(lambda u, k, dt: model(u, contrast=k + 0.1, dt=dt), inputs, fast_mode=True)


def test_diffusivities_follow_their_formulas():
    s = torch.tensor([0.3, 0.6, 1.0, 4.0, 50.0], dtype=torch.float64)
    x = (10 * s.sqrt()).clamp(min=10)
    you = 1 / x + 0.5 * (x + 1) ** -0.5 / x
    expected = [
        1 - torch.exp(-3.315 / s**4),
        1 / (1 + s),
        torch.exp(-s),
        (1 + s) ** -0.5,
        you / you[0],
    ]
    close([g(s) for g in DIFFUSIVITIES.values()], expected)


@pytest.mark.parametrize("name", DIFFUSIVITIES)
def test_diffusivities_start_at_one_and_have_finite_gradients(name):
    s = torch.tensor([0, 1e-30, 1e-6, 1, 1e30], requires_grad=True)
    g = DIFFUSIVITIES[name](s)
    close(g[0], torch.tensor(1.0), 1e-6)
    assert torch.autograd.grad(g.sum(), s)[0].isfinite().all()


def test_a_module_as_diffusivity_is_learned():
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), torch.nn.Sigmoid())
    model = tb.NonlinearDiffusion(1.0, diffusivity=network, learn=())
    model(torch.rand(1, 3, 6, 6)).square().sum().backward()
    assert [bool(p.grad != 0) for p in model.parameters()] == [True, True]


def test_presmoothing_is_a_gaussian_on_the_guide():
    u = rand(1, 9, 5)
    smooth = ndimage.gaussian_filter(u.numpy(), (0, 1.5, 3.0), mode="reflect", truncate=4)
    expected = layer(steps=1, spacing=(1, 0.5))(u, guide=torch.from_numpy(smooth))
    close(layer(steps=1, spacing=(1, 0.5), presmooth=1.5)(u), expected)


def test_edges_and_smooth_regions_take_their_own_time_steps():
    u = rand(1, 8, 8)
    for contrast, dt in ((1e-3, 2.0), (10.0, 0.5)):
        close(layer(contrast, 0.5, edge_dt=2.0, steps=1)(u), layer(contrast, dt, steps=1)(u))
    mixed = layer(0.2, 0.5, edge_dt=2.0)
    close(mixed(u).mean(), u.mean())
    assert torch.autograd.grad(mixed(u).square().sum(), mixed.log_edge_dt)[0] < 0


shapes = st.lists(st.integers(1, 9), min_size=2, max_size=3)


@given(
    shapes, st.floats(-2, 9), st.sampled_from(["aos", "afi"]), st.sampled_from(["torch", "numba"])
)
def test_the_mean_and_the_extremes_hold_for_any_step_in_float32(size, power, scheme, backend):
    u = torch.rand(1, *size)
    result = tb.NonlinearDiffusion(
        0.3, 10**power, 2, scheme=scheme, ndim=len(size), backend=backend
    )(u)
    close(result.mean(), u.mean(), 1e-5)
    assert u.min() - 1e-5 <= result.min() and result.max() <= u.max() + 1e-5


@given(shapes, st.floats(0.1, 100), st.sampled_from(["aos", "afi", "adi"]))
def test_symmetric_splittings_commute_with_a_quarter_turn(size, dt, scheme):
    u, model = rand(2, *size), layer(0.2, dt, 2, scheme=scheme, ndim=len(size))
    close(model(u.rot90(1, (1, 2))), model(u).rot90(1, (1, 2)))


def test_lod_does_not_commute_with_a_quarter_turn():
    u, model = rand(1, 9, 9), layer(0.2, 5.0, 2, scheme="lod")
    assert (model(u.rot90(1, (1, 2))) - model(u).rot90(1, (1, 2))).abs().max() > 1e-3


def run_to_time_two(steps, **options):
    signal = torch.sin(torch.arange(40, dtype=torch.float64) ** 1.5 / 25)[None]
    return layer(0.3, 2 / steps, steps, ndim=1, learn=(), **options)(signal)


@pytest.mark.parametrize(
    ("scheme", "diffusivity", "order"),
    [
        ("crank_nicolson", torch.ones_like, 2),
        ("adi", "perona_malik", 1),
        ("crank_nicolson", "perona_malik", 2),
    ],
)
def test_crank_nicolson_needs_the_extrapolated_diffusivity_for_second_order(
    scheme, diffusivity, order
):
    a, b, c = (run_to_time_two(n, scheme=scheme, diffusivity=diffusivity) for n in (20, 40, 80))
    assert math.log2((a - b).norm() / (b - c).norm()) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), [("aos", 1), ("crank_nicolson", 2)])
def test_richardson_cancels_the_leading_error(scheme, order):
    coarse, fine = (run_to_time_two(n, scheme=scheme) for n in (20, 40))
    exact = run_to_time_two(1000, scheme="crank_nicolson")
    better = tb.functional.richardson(coarse, fine, order=order)
    assert (better - exact).norm() < 0.2 * (fine - exact).norm()


@pytest.mark.parametrize("scheme", ["dufort_frankel", "crank_nicolson"])
def test_steps_with_the_previous_image_give_the_trajectory(scheme):
    model = layer(0.2, 0.4, 3, scheme=scheme, ndim=1)
    images = model.trajectory(rand(1, 9))
    close(model.step(images[2], previous=images[1]), images[3])


def test_an_explicit_step_above_the_limit_warns():
    with pytest.warns(UserWarning, match="dt=0.3 is above.*limit of 0.25"):
        tb.NonlinearDiffusion(dt=0.3, scheme="explicit")
    with pytest.warns(UserWarning, match="edge_dt=0.2 is above.*limit of 0.1"):
        tb.NonlinearDiffusion(dt=0.1, edge_dt=0.2, scheme="explicit", spacing=(1, 0.5))


@pytest.mark.parametrize(
    "option",
    [{"diffusivity": "tv"}, {"scheme": "crank_nicolson"}, {"presmooth": -1}, {"contrast": 0}],
)
def test_a_bad_setting_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}"):
        tb.NonlinearDiffusion(**option)
