import weakref

import pytest
import torch
from scipy.sparse.linalg import gmres
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests.helpers import close, noisy, rand
from torch_beltrami._extrapolation import cycle, iterate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def linear(eigenvalues, size=24):
    basis = torch.eye(size) + 0.2 * rand(size, size)
    spectrum = torch.tensor(eigenvalues, dtype=torch.float64).repeat(size)[:size]
    a, b = basis @ spectrum.diag() @ basis.inverse(), rand(size)
    return (lambda x: x @ a.T + b), torch.eye(size) - a, b


@pytest.mark.parametrize("method", ["rre", "mpe"])
@pytest.mark.parametrize("eigenvalues", [[0.9], [0.99, -0.5, 0.3], [0.95, 0.7, -0.8, 0.1, 1.3]])
@pytest.mark.parametrize("spare", [0, 2])
def test_k_distinct_eigenvalues_take_one_cycle(method, eigenvalues, spare):
    fn, matrix, b = linear(eigenvalues)
    k = len(eigenvalues) + spare
    solution = tb.fixed_point(fn, rand(2, 24), method=method, k=k, tol=1e-9)
    assert solution.steps == k + 2
    assert solution.converged.tolist() == [True, True]
    close(solution.value, torch.linalg.solve(matrix, b).expand(2, -1), 1e-7)


@pytest.mark.parametrize("k", [1, 3, 6])
def test_the_residuals_of_rre_are_those_of_restarted_gmres(k):
    fn, matrix, b = linear(torch.linspace(-0.3, 0.97, 24).tolist())
    with pytest.warns(RuntimeWarning, match="max_steps"):
        solution = tb.fixed_point(fn, 0 * rand(1, 24), k=k, tol=0, max_steps=k + 2)
    x, _ = gmres(matrix.numpy(), b.numpy(), restart=k, maxiter=1, rtol=0)
    close(solution.residuals[k + 1, 0], (b - matrix @ torch.from_numpy(x)).norm(), 1e-8)


def test_n_plain_steps_open_each_cycle():
    assert tb.fixed_point(linear([0.9, 0.5])[0], rand(1, 24), k=2, n=3, tol=1e-9).steps == 3 + 2 + 2


def test_each_item_stops_on_its_own_whatever_its_neighbours(photo):
    images = torch.cat([noisy(photo[..., :32, :32], s) for s in (0.02, 0.2, 0, 0.1)]).double()
    images[2], images[3, 0, 5, 5] = 0.5, torch.nan
    wrapper = tb.RRE(tb.BeltramiDiffusion(20.0, 0.05, 2.0, learn=()))
    with pytest.warns(RuntimeWarning, match=r"NaN or infinity for items \[3\]"):
        together = wrapper.solve(images)
    alone = [wrapper.solve(image) for image in images[:3]]
    close(together.value[:3], torch.stack([x.value for x in alone]), 1e-9)
    assert together.converged.tolist() == [True, True, True, False]
    assert alone[2].steps == 1 and together.steps == max(x.steps for x in alone)


@pytest.mark.parametrize("method", ["rre", "mpe", "plain"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tolerance_of_zero_ends_at_rounding(method, dtype):
    calls = []
    solution = tb.fixed_point(
        lambda x: calls.append(0) or x.cos(), rand(3, 2, 5).to(dtype), method=method, tol=0
    )
    close(solution.value, torch.full((3, 2, 5), 0.7390851, dtype=dtype), 4 * torch.finfo(dtype).eps)
    assert solution.converged.all()
    assert solution.residuals.shape == (len(calls), 3) == (solution.steps, 3)


def test_the_step_limit_warns_and_gives_the_best_iterate():
    with pytest.warns(RuntimeWarning, match="max_steps=5"):
        solution = tb.fixed_point(lambda x: 2 * x, torch.ones(1, 3), method="plain", max_steps=5)
    close(solution.value, torch.ones(1, 3))
    assert solution.steps == 5 and not solution.converged.any()


def test_a_bad_extrapolation_costs_one_call():
    def fn(x):  # Linear towards 2, but undefined from 1.5 on; the true fixed point is 1.
        return torch.where(x > 1.5, torch.nan, (0.98 * x + 0.04).clamp(max=1))

    plain, rre = (tb.fixed_point(fn, 0 * rand(1, 1), method=m) for m in ("plain", "rre"))
    close(rre.value, plain.value)
    assert rre.residuals.isnan().any() and rre.steps <= 1.2 * plain.steps


@pytest.mark.parametrize(
    ("stencil", "dt", "lam", "most"), [("central", 0.01, 0.5, 0.1), ("one_sided", 0.2, 0.5, 1.2)]
)
def test_rre_gains_on_small_steps_and_loses_little_elsewhere(photo, stencil, dt, lam, most):
    u = noisy(photo[..., :48, :48]).double()
    layer = tb.BeltramiDiffusion(500**0.5, lam, dt, scheme="explicit", stencil=stencil, learn=())
    plain, rre = (
        tb.fixed_point(lambda x: layer.step(x, u), u, method=m, max_steps=20000)
        for m in ("plain", "rre")
    )
    assert rre.steps <= most * plain.steps
    close(rre.value, plain.value, 2e-3)


@pytest.mark.full
def test_memory_stays_near_k_vectors():
    alive, most, size = weakref.WeakSet(), [0], 1000

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.numel() >= size:
                alive.add(result.untyped_storage())
                most[0] = max(most[0], len(alive))
            return result

    rates = torch.linspace(0, 0.999, size)
    with Watch():
        solution = tb.fixed_point(
            lambda x: torch.addcmul(rates, rates, x), torch.zeros(1, size), k=20
        )
    assert solution.steps > 60
    assert 20 < most[0] <= 20 + 7


@pytest.mark.parametrize("wrapper", [tb.RRE, tb.MPE])
def test_implicit_gradients_pass_gradcheck(wrapper):
    steady = wrapper(tb.BeltramiDiffusion(lam=1.0, dt=2.0, learn=()), tol=1e-12)

    def solve(observed, beta, lam):
        return steady(observed, beta=1 + 3 * beta, lam=0.3 + lam)

    inputs = [rand(2, 1, 3, 4, grad=True), rand(grad=True), rand(grad=True)]
    assert gradcheck(solve, inputs, fast_mode=True)


def test_implicit_gradients_agree_with_a_long_unrolled_run():
    layer, u = tb.BeltramiDiffusion(5.0, 0.4, 2.0, 400).double(), rand(1, 3, 8, 9, grad=True)
    grads = [
        torch.autograd.grad(model(u).square().sum(), [u, *layer.parameters()])
        for model in (tb.RRE(layer, tol=1e-12), layer)
    ]
    close(*grads, 1e-7)


def test_the_graph_does_not_grow_with_the_steps_and_no_grad_has_none():
    layer, u = tb.BeltramiDiffusion(5.0, 0.1), rand(1, 1, 8, 9)

    def saved(tol):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: tensors.append(x) or x, lambda x: x
        ):
            tb.RRE(layer, tol=tol)(u)
        return len(tensors)

    assert saved(1e-2) == saved(1e-10) > 0
    with torch.no_grad():
        assert saved(1e-10) == 0


def test_wrappers_refuse_layers_without_a_steady_state():
    with pytest.raises(ValueError, match="per_step"):
        tb.RRE(tb.BeltramiDiffusion(lam=0.1, per_step=True))
    for layer in (tb.BeltramiDiffusion(), tb.NonlinearDiffusion()):
        with pytest.raises(ValueError, match="flat image.*cycles"):
            tb.MPE(layer)


def test_cycles_run_ahead_along_the_scale_space(photo):
    layer = tb.BeltramiDiffusion(10.0, 0, 0.02, 400, scheme="explicit").double()
    solution = tb.RRE(layer, cycles=2).solve(photo.double())
    distances = (layer.trajectory(photo.double()) - solution.value).flatten(1).norm(dim=1)
    assert solution.steps == 2 * 7 + 1
    assert distances.argmin() > 3 * solution.steps
    assert distances.min() < 0.01 * photo.norm()
    with pytest.raises(RuntimeError, match="no gradient"):
        solution.value.sum().backward()


def test_wrappers_keep_shape_and_dtype():
    wrapper, u = tb.RRE(tb.BeltramiDiffusion(lam=0.5)), torch.rand(3, 9, 9).half()
    close(wrapper(u), wrapper(u[None].float())[0].half(), 0)


@pytest.mark.parametrize(
    "option", [{"method": "gmres"}, {"k": 0}, {"n": -1}, {"tol": -1}, {"max_steps": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        tb.fixed_point(torch.cos, torch.ones(1), **option)


def test_a_map_that_changes_the_shape_is_refused():
    with pytest.raises(ValueError, match="keep the shape"):
        tb.fixed_point(lambda x: x[:, 1:], torch.ones(1, 3))


@pytest.mark.parametrize("method", ["rre", "mpe", "plain"])
def test_a_complex_map_has_its_fixed_point_and_its_gradient(method):
    def solve(b):
        start = torch.zeros_like(b)
        return tb.fixed_point(lambda z: 0.5j * z.conj() + b, start, method=method, tol=1e-13).value

    b = torch.randn(2, 3, dtype=torch.complex128, requires_grad=True)
    close(solve(b), (b + 0.5j * b.conj()) / 0.75)
    assert torch.autograd.gradcheck(solve, [b], fast_mode=True)


def test_a_refusal_of_complex_data_does_not_advise_dropping_half_of_it():
    z = torch.ones(1, 4, 4, dtype=torch.complex64)
    with pytest.raises(TypeError, match="x0 must be complex too"):
        tb.fixed_point(lambda x: x / 2 + 1j, z.real)
    for function in (tb.BeltramiDiffusion(), tb.denoise):
        with pytest.raises(TypeError, match="real and imaginary parts") as error:
            function(z)
        assert "float()" not in str(error.value)


@pytest.mark.parametrize("method", ["rre", "plain"])
def test_another_device_is_read_once_in_a_cycle_and_gives_the_same_result(method, monkeypatch):
    rates, reads = torch.linspace(0.3, 0.9, 40).double() * torch.tensor([[1.0], [0.5]]), []

    def run():
        return tb.fixed_point(lambda x: rates * x.sin() + 1, rates, method=method, tol=1e-9)

    expected, read = run(), iterate._read
    monkeypatch.setattr(iterate, "_reads_freely", lambda x: False)
    monkeypatch.setattr(iterate, "_read", lambda *xs: reads.append(1) or read(*xs))
    solution = run()
    close(solution.value, expected.value, 0)
    assert solution.steps == 7 * len(reads) < expected.steps + 7


def test_between_those_reads_no_value_is_needed(monkeypatch):
    x = torch.empty(2, 9, device="meta")
    monkeypatch.setattr(
        iterate, "_read", lambda *xs: [1 + torch.rand(x.shape).double().numpy() for x in xs]
    )
    solution = iterate.iterate(torch.cos, x, [x.cos()], iterate.Options("rre", 3, 1, 1e-4, 17))
    assert solution.steps == 17 and solution.value.is_meta


@pytest.mark.parametrize(("backend", "size"), [("numba", 70001), ("triton", 301), ("triton", 37)])
def test_the_kernels_for_float32_agree_with_pytorch(backend, size):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    pytest.importorskip(backend, "3.4" if backend == "triton" else None)
    xs, weights = list(torch.randn(5, 2, size, device=device).cumsum(0)), torch.randn(4, 2)
    summaries = [cycle.summarise(xs, name).cpu().double() for name in (backend, "torch")]
    assert [x.ndim for x in summaries] == [2, 3]
    (ours, lengths), (plain, _) = (map(torch.tensor, cycle.factor(x.numpy())) for x in summaries)
    close(ours.mT @ ours / size, plain.mT @ plain / size, 1e-5)
    close(*(cycle.move(xs, weights.to(device), name) for name in (backend, "torch")), 1e-5)
    close(cycle.distance(*xs[:2], backend), (xs[1] - xs[0]).norm(dim=1), 1e-5)
    close(lengths, torch.stack(xs, 1).double().diff(dim=1).norm(dim=2).cpu(), 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_residuals_that_are_left_to_a_cycles_end_are_the_same(dtype, monkeypatch):
    rates = torch.linspace(0.3, 0.99, 40, dtype=dtype) * torch.tensor([[1.0], [0.9], [1.0]])
    limits, measured = torch.tensor([[torch.inf], [torch.inf], [3.0]]), []

    def run():  # The last item meets NaN in the middle of its first cycle.
        measured.clear()
        with pytest.warns(RuntimeWarning, match="NaN"):
            return tb.fixed_point(lambda x: (rates * x + 1).where(x < limits, torch.nan), 0 * rates)

    monkeypatch.setattr(iterate, "distance", lambda *x: measured.append(1) or cycle.distance(*x))
    expected = run()
    monkeypatch.setattr(iterate, "_LARGE", 1)
    found = run()
    assert len(measured) < 0.7 * found.steps and found.converged.tolist() == [True, True, False]
    torch.testing.assert_close(vars(found), vars(expected), equal_nan=True)
