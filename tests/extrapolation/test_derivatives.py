"""Derivatives through a fixed point are right, however they are asked for, or they raise."""

import gc
import warnings
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

import torch_beltrami as tb
from tests.helpers import close, rand

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
A = torch.tensor(0.5, dtype=torch.float64)


def square(a, method="rre"):
    """x = a x + 1, so this is 1/(1 − a)², whose derivatives at ½ are 16, 96 and 768."""
    start = torch.zeros(1, 1, dtype=a.dtype)
    return tb.fixed_point(lambda x: a * x + 1, start, method=method, tol=1e-13).value.square().sum()


def derivatives(function, x, order):
    x = x.clone().requires_grad_()
    y = function(x)
    for _ in range(order):
        (y,) = torch.autograd.grad(y, x, create_graph=True)
    return y


def by_backward(a):
    a = a.clone().requires_grad_()
    (slope,) = torch.autograd.grad(loss := square(a), a, create_graph=True)
    (slope + loss).backward()  # This pass takes the first-order path too, and frees the graph.
    return a.grad - 16


SECOND = {
    "grad": lambda a: derivatives(square, a, 2),
    "backward": by_backward,
    "hessian": lambda a: functional.hessian(square, a),
    "hvp": lambda a: functional.hvp(square, a, torch.ones_like(a))[1],
    "vhp": lambda a: functional.vhp(square, a, torch.ones_like(a))[1],
    "checkpoint": lambda a: derivatives(lambda x: checkpoint(square, x, use_reentrant=False), a, 2),
}


@pytest.mark.parametrize("way", SECOND)
def test_the_second_derivative_is_right(way):
    assert SECOND[way](A).item() == pytest.approx(96)


def reverse_over_forward(a):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(a := a.clone().requires_grad_(), torch.ones_like(a))
        (forward_ad.unpack_dual(square(dual)).tangent + a).backward()


def reverse_over_jvp(a):
    a = a.clone().requires_grad_()
    (torch.func.jvp(square, (a,), (torch.ones_like(a),))[1] + a).backward()


REFUSED = {
    "third": lambda a: derivatives(square, a, 3),
    "func.hessian": torch.func.hessian(square),
    "func.grad": torch.func.grad(square),
    "jacfwd twice": torch.func.jacfwd(torch.func.jacfwd(square)),
    "reverse over forward": reverse_over_forward,
    "reverse over jvp": reverse_over_jvp,
}


@pytest.mark.parametrize("way", REFUSED)
def test_other_ways_raise(way):
    with pytest.raises(RuntimeError, match="fixed point"):
        REFUSED[way](A)


def test_forward_mode_is_right_even_from_a_start_that_has_converged():
    def solve(a):
        return tb.fixed_point(lambda x: a * x + 1, torch.full((1, 1), 2.0).double(), tol=1e-9).value

    assert torch.func.jvp(solve, (A,), (torch.ones_like(A),))[1].item() == pytest.approx(4)
    assert functional.jvp(solve, A, torch.ones_like(A))[1].item() == pytest.approx(4)


@pytest.mark.parametrize("method", ["rre", "mpe", "plain"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradgradcheck_passes_for_a_nonlinear_map(method, dtype):
    def solve(weight, bias):
        start, fn = torch.zeros_like(bias), lambda x: (0.2 * x @ weight + bias).tanh()
        return tb.fixed_point(fn, start, method=method, tol=1e-14).value

    inputs = [(0.5 * torch.rand(n, 3, dtype=dtype)).requires_grad_() for n in (3, 2)]
    assert gradgradcheck(solve, inputs, fast_mode=True)


def test_a_map_that_ignores_its_argument_and_nested_fixed_points_have_second_derivatives():
    def constant(a):
        return tb.fixed_point(lambda x: a.view(1, 1) ** 3, 0 * rand(1, 1)).value.sum()

    def nested(a):  # x = a/(1 − x/4), so x = 2 − 2√(1 − a).
        def inner(x):
            return tb.fixed_point(lambda y: x * y / 4 + a, 0 * rand(1, 1), tol=1e-14).value

        return tb.fixed_point(inner, 0 * rand(1, 1), tol=1e-12).value.sum()

    assert derivatives(constant, A, 2).item() == pytest.approx(3)
    assert derivatives(nested, A, 2).item() == pytest.approx(2**0.5)


@pytest.mark.first_case
@pytest.mark.parametrize("wrapper", [tb.RRE, tb.MPE])
@pytest.mark.parametrize("scheme", ["douglas", "lod"])
def test_gradgradcheck_passes_for_the_input_and_the_parameters(wrapper, scheme):
    steady = wrapper(tb.BeltramiDiffusion(2.0, 1.0, 1.0, scheme=scheme).double(), tol=1e-13)
    names, values = zip(*steady.named_parameters(), strict=True)

    def solve(u, *values):
        return torch.func.functional_call(steady, dict(zip(names, values, strict=True)), u)

    inputs = [rand(1, 2, 3, 4, grad=True), *values]
    assert gradcheck(solve, inputs, fast_mode=True) and gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.first_case
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-3), (torch.float64, 1e-3)])
def test_a_gradient_penalty_at_the_default_tolerance_equals_a_long_unrolled_run(dtype, tol, photo):
    layer = tb.BeltramiDiffusion(10.0, 0.3, steps=60, learn=("beta", "lam"), dtype=dtype)
    u = (photo[..., :8, :8] + 0.1 * torch.randn(3, 8, 8)).to(dtype).requires_grad_()

    def slopes(model):
        (grad,) = torch.autograd.grad(model(u).square().sum(), u, create_graph=True)
        return torch.cat(torch.autograd.grad(grad.square().sum(), list(layer.parameters())))

    torch.testing.assert_close(slopes(tb.RRE(layer)), slopes(layer), rtol=tol, atol=0)


@pytest.mark.parametrize("options", [{}, {"groups": 3}, {"scheme": "explicit", "dt": 0.2}])
def test_an_optimiser_leaves_a_time_step_alone_that_the_result_does_not_depend_on(options):
    layer, u = tb.BeltramiDiffusion(**{"lam": 0.5, "dt": 2.0} | options), torch.rand(3, 8, 8)
    first, optimiser = layer.dt.detach(), torch.optim.Adam(layer.parameters(), 0.05)
    tb.RRE(layer)(u).square().sum().backward()
    optimiser.step()
    assert layer.dt.equal(first) and (layer.lam - 0.5).abs().min() > 1e-3
    # `fit` chooses it for speed instead, where the scheme allows a longer one.
    tb.fit(tb.RRE(layer), [u], sigma=0.1, steps=2, batch_size=1, validation=0, progress=False)
    assert layer.dt.equal(first) if layer.scheme == "explicit" else (layer.dt > first).all()


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_block_runs_twice_and_has_the_same_gradients(reentrant):
    block, calls = nn.Sequential(nn.Conv2d(3, 3, 1), tb.RRE(tb.BeltramiDiffusion(9.0, 0.3))), []
    u = torch.rand(1, 3, 8, 8, requires_grad=True)
    expected = torch.autograd.grad(block(u).square().sum(), [u, *block.parameters()])
    block[0].register_forward_hook(lambda *_: calls.append(1))
    checkpoint(block, u, use_reentrant=reentrant).square().sum().backward()
    assert len(calls) == 2
    close(tuple(x.grad for x in (u, *block.parameters())), expected, 0)


def test_the_graph_holds_one_calls_tensors_and_frees_them():
    weight, hidden = rand(3, 3, grad=True), []

    def fn(x):
        hidden.append(weakref.ref((y := (x @ weight / 4).tanh()).untyped_storage()))
        return y + 1

    gc.disable()
    try:
        x = tb.fixed_point(fn, rand(2, 3)).value
        assert sum(ref() is not None for ref in hidden) == 1
        x.sum().backward()
        assert not any(ref() is not None for ref in hidden)
    finally:
        gc.enable()


def test_a_tensor_that_changed_since_the_solve_is_noticed():
    a = torch.full((1, 1), 0.5, requires_grad=True)
    x = tb.fixed_point(lambda x: a * x + 1, torch.zeros(1, 1)).value
    with torch.no_grad():
        a.mul_(0.5)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        x.sum().backward()


@pytest.mark.parametrize("method", ["rre", "mpe", "plain"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("start", [0.0, 0.97, 3.0])
@pytest.mark.parametrize("map_alone", [False, True])
def test_in_half_precision_converged_means_right(method, dtype, start, map_alone):
    """With `map_alone`, the iterate is float32 and only the map is not, as under autocast."""
    rates = torch.tensor([-0.5, 0.1, 0.5, 0.6, 0.8, 0.9, 0.95, 0.99]).to(dtype)[:, None]
    right = torch.linspace(1, 2, 5).to(dtype).double() / (1 - rates.double())
    x0 = (start * right).to(torch.float32 if map_alone else dtype)

    def fn(x):
        return rates * x.to(dtype) + torch.linspace(1, 2, 5).to(dtype)

    with pytest.warns(RuntimeWarning, match="half precision|max_steps"):
        found = tb.fixed_point(fn, x0, method=method)
    roundings = (found.value - right).abs().amax(1) / right.amax(1) / torch.finfo(dtype).eps
    assert found.converged[:3].all() and roundings[found.converged].max() < 3


@pytest.mark.parametrize("method", ["rre", "plain"])
def test_an_overflow_in_the_adjoint_reaches_the_scaler(method):
    b = nn.Parameter(torch.ones(2, 4))
    optimiser, scaler = torch.optim.SGD([b], 0.1), torch.amp.GradScaler("cpu", init_scale=3e4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*half precision")
        x = tb.fixed_point(lambda x: 0.75 * x + b.half(), 0 * b.half(), method=method).value
    scaler.scale(x[0].float().sum() + x[1].float().sum() / 1000).backward()
    assert not b.grad[0].isfinite().any() and b.grad[1].isfinite().all()
    scaler.step(optimiser)
    scaler.update()
    assert (b == 1).all() and scaler.get_scale() < 3e4


def test_autocast_within_a_map_counts_as_half_precision_and_otherwise_changes_nothing():
    weight, bias = nn.Parameter(torch.randn(32, 32) / 20), torch.randn(8, 32)
    rates = torch.tensor([[0.5], [0.95]])

    def solve(fn, start):
        solution = tb.fixed_point(fn, start)
        return solution, torch.autograd.grad(solution.value.sum(), weight)[0]

    mixed = (lambda x: (x @ weight + bias).tanh()), torch.zeros(8, 32)
    plain = (lambda x: rates * x + weight[0]), torch.zeros(2, 32)
    expected = solve(*mixed), solve(*plain)
    with torch.autocast("cpu"):
        found = solve(*mixed), solve(*plain)
        with pytest.warns(RuntimeWarning, match="half precision"):
            slow = tb.fixed_point(
                lambda x: (x @ (0.95 * torch.eye(4))).float() + 1, torch.zeros(1, 4), method="plain"
            )
    assert found[0][0].converged.all() and found[0][0].steps < 40 and not slow.converged.any()
    assert (found[0][1] - expected[0][1]).norm() < 0.02 * expected[0][1].norm()
    close(vars(found[1][0]), vars(expected[1][0]), 0)


class Averaging(torch.nn.Module):
    ndim = 1

    def __init__(self):
        super().__init__()
        self.pull = torch.nn.Parameter(torch.tensor(0.2, dtype=torch.float64))

    def iteration(self, observed, start, shift=1):
        keep = 1 - self.pull
        return start, lambda u: keep * u.roll(shift, -1) + self.pull * observed


@pytest.mark.parametrize("wrapper", [tb.RRE, tb.MPE])
def test_a_users_own_layer_reaches_its_steady_state_with_its_gradients(wrapper):
    layer, u, eye = Averaging(), rand(2, 5, grad=True), torch.eye(5, dtype=torch.float64)
    exact = layer.pull * u @ (eye - (1 - layer.pull) * eye.roll(2, -1)).inverse()
    results = [wrapper(layer, tol=1e-12)(u, shift=2), exact]
    close(*([x, *torch.autograd.grad(x.sin().sum(), [u, layer.pull])] for x in results), 1e-8)
    with pytest.raises(TypeError, match="`ndim` and a method `iteration`"):
        wrapper(torch.nn.Identity())


def test_a_map_may_take_a_gradient_itself():
    target = rand(3, 5, grad=True)

    @torch.enable_grad()
    def descend(x):
        x = x if x.requires_grad else x.detach().requires_grad_()
        energy = (x - target).square().sum() / 2 + x.pow(4).sum() / 40
        return x - 0.4 * torch.autograd.grad(energy, x, create_graph=True)[0]

    x = tb.fixed_point(descend, torch.zeros_like(target), tol=1e-12).value
    close(x + x**3 / 10, target)
    close(torch.autograd.grad(x.sum(), target)[0], 1 / (1 + 0.3 * x.detach() ** 2), 1e-8)
