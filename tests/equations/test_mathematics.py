"""What the Beltrami schemes converge to, and where they are stable."""

import math
from itertools import permutations

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, noisy, rand
from torch_beltrami._equations.beltrami import douglas_theta
from torch_beltrami._grid import Grid
from torch_beltrami._schemes.operator import Operator
from torch_beltrami._schemes.rules import BELTRAMI_SCHEMES
from torch_beltrami.functional import beltrami_step

pytestmark = pytest.mark.usefixtures("no_grad")


def flow(u, beta, lam, dt, steps, **options):
    return tb.BeltramiDiffusion(beta, lam, dt, steps, dtype=u.dtype, **options)(u)


def centres(n, ndim=2):
    return torch.meshgrid(*[(torch.arange(n, dtype=torch.float64) + 0.5) / n] * ndim, indexing="ij")


@pytest.mark.parametrize("scheme", BELTRAMI_SCHEMES)
def test_vanishing_beta_gives_the_heat_equation(scheme):
    y, x = centres(48)
    u = (torch.cos(math.pi * x) * torch.cos(2 * math.pi * y))[None]
    result = flow(u, 1e-6, 0, 1e-4, 100, scheme=scheme, spacing=1 / 48)
    close(result, u * math.exp(-5 * math.pi**2 * 0.01), 2e-3)


@pytest.mark.parametrize("stencil", ["one_sided", "central"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_operator_converges_at_second_order(stencil, ndim):
    def error(n):
        with torch.enable_grad():
            xs = [x.clone().requires_grad_() for x in centres(n, ndim)]
            waves = [torch.cos(math.pi * x) for x in xs]
            u = [math.prod(waves), waves[0] ** 2 + waves[-1]]

            def gradient(f):
                parts = torch.autograd.grad(f.sum(), xs, create_graph=True, materialize_grads=True)
                return torch.stack(parts, -1)

            jacobian = torch.stack([gradient(channel) for channel in u], -1)
            g = torch.eye(ndim) + 0.3**2 * jacobian @ jacobian.mT
            flux = g.det().sqrt()[..., None, None] * g.inverse() @ jacobian
            divergence = [
                sum(gradient(flux[..., i, c])[..., i] for i in range(ndim)) for c in (0, 1)
            ]
        u, exact = torch.stack(u), torch.stack(divergence) / g.det().sqrt()
        options = {"stencil": stencil, "ndim": ndim, "spacing": 1 / n}
        return (beltrami_step(u, beta=0.3, dt=1, scheme="explicit", **options) - u - exact).abs()

    assert 1.85 < math.log2(error(16).mean() / error(32).mean()) < 2.15
    if ndim == 2:  # The corners need a finer grid to show their order.
        assert 1.85 < math.log2(error(128).max() / error(256).max()) < 2.15


@pytest.mark.parametrize("scheme", ["douglas", "lod", "aos"])
def test_splittings_converge_to_the_explicit_flow(scheme):
    u = rand(1, 3, 12, 14)
    reference = flow(u, 3.0, 0.5, 1 / 16384, 8192, scheme="explicit")
    errors = [
        (flow(u, 3.0, 0.5, 0.5 / n, n, scheme=scheme) - reference).norm() for n in (64, 128, 256)
    ]
    assert errors[0] > 1.8 * errors[1] > 1.8**2 * errors[2]
    assert errors[2] < 1e-3 * reference.norm()


def amplification(scheme, d, waves, dt, theta=0.5, n=41):
    """Measured in the middle of a grid, under the constant diffusion matrix `d`."""
    grid, index = Grid((1.0,) * len(d)), torch.arange(n, dtype=torch.float64) - n // 2
    phase = sum(
        k * x for k, x in zip(waves, torch.meshgrid(*[index] * len(d), indexing="ij"), strict=True)
    )
    u = phase.cos()[None, None]
    conductance = {a: torch.full_like(u.diff(dim=a), d[a][a]) for a in grid.axes}
    shear = {(q, r): torch.full_like(u, d[q][r]) for q, r in permutations(grid.axes, 2)}
    op = Operator(grid, conductance, "auto", shear, theta=theta)
    return BELTRAMI_SCHEMES[scheme](op, u, u.new_tensor(dt)).flatten()[u.numel() // 2].item()


@pytest.mark.parametrize("scheme", ["lod", "douglas"])
@pytest.mark.parametrize("r", [0.5, 10.0])
@pytest.mark.parametrize(("p", "q"), [(0.4, 1.1), (2.5, -0.7), (3.0, 3.0)])
def test_a_fourier_mode_is_amplified_as_in_equation_27(scheme, r, p, q):
    a, b, c = 0.9, 0.4, 0.5
    x, y = 2 * a * r * math.sin(p / 2) ** 2, 2 * c * r * math.sin(q / 2) ** 2
    xi = ((1 - x) * (1 - y) - 2 * b * r * math.sin(p) * math.sin(q)) / ((1 + x) * (1 + y))
    assert amplification(scheme, [[a, b], [b, c]], (p, q), r, n=121) == pytest.approx(xi, abs=1e-8)


def test_only_the_steady_state_of_douglas_is_independent_of_dt(photo):
    u = noisy(photo[..., :24, :24]).double()
    douglas, lod = (
        [flow(u, 20.0, 0.5, dt, 1200, scheme=s) for dt in (1, 10)] for s in ("douglas", "lod")
    )
    close(*douglas, 1e-9)
    assert (lod[0] - lod[1]).abs().max() > 1e-2


def test_douglas_equals_lod_without_a_fidelity_term():
    u = rand(1, 3, 9, 8)
    close(flow(u, 9.0, 0, 4.0, 2, scheme="lod", backend="torch"), flow(u, 9.0, 0, 4.0, 2))


def test_the_one_sided_stencil_stays_bounded_at_large_steps(photo):
    u = noisy(photo)
    assert flow(u, 500**0.5, 0, 100.0, 20).abs().max() < 3
    assert not flow(u, 500**0.5, 0, 100.0, 20, stencil="central").abs().max() < 10


def test_aos_is_stable_only_up_to_a_step_of_1_37():
    u = 1e-3 * rand(1, 32, 32)
    assert flow(u, 1e-3, 0, 1.36, 300, scheme="aos").std() < u.std()
    assert flow(u, 1e-3, 0, 1.40, 300, scheme="aos").std() > 100 * u.std()


def test_three_coupled_axes_need_theta_of_two_thirds():
    ones, waves, dt = [[1.0] * 3] * 3, (0.4,) * 3, 5.5
    assert amplification("douglas", ones, waves, dt, theta=0.6) < -1.05
    assert -1 <= amplification("douglas", ones, waves, dt, theta=2 / 3) < -0.85


def test_the_chosen_theta_is_stable_for_every_metric():
    """Long waves are the worst, and for them 1 − ξ = vᵀDv / Π(1 + θvₗ²Dₗₗ). Search for ξ < −1."""
    with torch.enable_grad():
        root, v = (torch.randn(500, 3, n, dtype=torch.float64, requires_grad=True) for n in (3, 1))
        optimiser, worst = torch.optim.Adam([root, v], 0.05, maximize=True), 0
        for _ in range(300):
            d = torch.nn.functional.normalize(root, dim=2)
            d = d @ d.mT
            theta = douglas_theta(
                {(q, r): d[:, q, r] for q in range(3) for r in range(3)}, (0, 1, 2)
            )
            decay = (v.mT @ d @ v).flatten() / (1 + theta[:, None] * v[..., 0] ** 2).prod(1)
            optimiser.zero_grad()
            decay.sum().backward()
            optimiser.step()
            worst = max(worst, decay.max().item())
    assert 1.99 < worst <= 2 + 1e-9


@pytest.mark.parametrize("dt", [1.0, 30.0, 100.0])
def test_douglas_stays_bounded_on_a_noisy_volume(dt):
    u = noisy(0.5 * (sum(centres(20, 3)) > 1.5).float()[None], 0.05)
    assert flow(u, 20.0, 0, dt, 40, ndim=3).abs().max() < 2


def huge_steps(ndim, copies):
    """The largest size in each step, for copies of an oblique edge that differ by rounding."""
    u = noisy(0.5 * (sum(centres(20, ndim)) > ndim / 2).float()[None], 0.05)
    u = noisy(u.expand(copies, *u.shape), 1e-6)
    path = tb.BeltramiDiffusion(20.0, 0, 1000.0, 800, ndim=ndim).trajectory(u)
    return path.abs().flatten(2).amax(2)


def test_a_huge_step_of_douglas_overshoots_in_a_picture_and_then_settles():
    sizes = huge_steps(2, 6)
    assert sizes[400:].max() < 2 < sizes[:400].amax(0).min() and sizes.max() < 10


@pytest.mark.full
def test_a_huge_step_of_douglas_overshoots_in_a_volume_but_does_not_grow():
    """This flow is chaotic: only what holds for every copy can be asserted."""
    sizes = huge_steps(3, 6)
    early, late = sizes[:400].amax(0), sizes[400:].amax(0)
    assert (early > 2).all() and (late < early).all() and late.max() < 10


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_explicit_limit_is_one_over_twice_the_axes(ndim):
    u, limit = rand(1, *[12] * ndim), 1 / (2 * ndim)
    assert flow(u, 1e-4, 0, limit, 300, scheme="explicit", ndim=ndim).abs().max() <= 1
    with pytest.warns(UserWarning, match=f"limit of {limit:.4g}"):
        assert flow(u, 1e-4, 0, 1.05 * limit, 300, scheme="explicit", ndim=ndim).abs().max() > 10


@pytest.mark.parametrize(("scheme", "dt"), [("douglas", 3.0), ("explicit", 0.05)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_volume_constant_along_one_axis_gives_the_2d_result(scheme, dt, axis, backend):
    image, spacing = rand(2, 9, 11), [0.8, 1.3]
    expected = flow(image, 8.0, 0.1, dt, 3, scheme=scheme, spacing=spacing)
    spacing.insert(axis, 2.0)
    volume = torch.stack([image] * 4, axis + 1)
    result = flow(volume, 8.0, 0.1, dt, 3, scheme=scheme, spacing=spacing, ndim=3, backend=backend)
    close(result, torch.stack([expected] * 4, axis + 1))
