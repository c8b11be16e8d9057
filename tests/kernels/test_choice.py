"""Which back end `backend="auto"` takes, and the check that guards the Triton kernels."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, python
from torch_beltrami import _kernels
from torch_beltrami._kernels import check, modes

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.mark.parametrize(
    ("backend", "device", "expected"),
    [
        ("auto", "cpu", "numba"),
        ("auto", "cuda", "triton"),
        ("auto", "mps", "torch"),
        ("numba", "cuda", "triton"),  # As the first release's exported programs ask.
        ("torch", "cpu", "torch"),
    ],
)
def test_the_device_decides(backend, device, expected):
    pytest.importorskip("triton", "3.4")
    assert _kernels.choose(backend, torch.device(device)) == expected


@pytest.fixture
def launches(launches, monkeypatch):
    """As on a GPU that has not been checked yet."""
    monkeypatch.setattr(check, "_verdicts", {})
    monkeypatch.setattr(check, "_broken", set())
    monkeypatch.setattr(_kernels, "choose", lambda b, _: "triton" if b == "auto" else b)
    return launches


def step(backend="auto"):
    u = torch.linspace(0, 9, 12, dtype=torch.float32, device=DEVICE).sin().view(1, 3, 4)
    return tb.functional.beltrami_step(u, beta=2.0, dt=1.0, backend=backend)


def solve(backend="auto"):
    x = torch.linspace(1, 2, 5, dtype=torch.float32, device=DEVICE)
    return tb.solve_tridiagonal(x, 5 * x, x, x, backend=backend)


each_call = pytest.mark.parametrize("call", [step, solve])


@each_call
def test_the_check_runs_once_and_only_the_kernels_of_the_call(call, launches):
    call()
    first = launches.copy()
    launches.clear()
    close(call(), call("torch"), 1e-5)
    assert launches and first == 2 * launches


@each_call
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_check_passes_under_any_default_dtype_and_mode(call, dtype, launches):
    torch.set_default_dtype(dtype)
    try:
        with torch.inference_mode():
            call()
    finally:
        torch.set_default_dtype(torch.float32)
    assert list(check._verdicts.values()) == [True]


@each_call
@pytest.mark.parametrize("fault", ["wrong", "no compiler"])
def test_failing_kernels_are_refused_with_one_warning(call, fault, launches, monkeypatch):
    calls, expected = [], call("torch")

    def kernel(*args):
        calls.append(args)
        if fault == "no compiler":
            raise RuntimeError("Failed to find C compiler")
        return torch.zeros_like(args[0])

    monkeypatch.setattr(_kernels.load("triton"), call.__name__, kernel, raising=False)
    torch.func.jvp(lambda x: x * call(), (expected,), (expected,))
    assert not check._verdicts  # Nothing was launched, so nothing has passed.
    with pytest.warns(RuntimeWarning, match="(?s)PyTorch path.*(not close|C compiler)") as caught:
        for _ in range(2):
            close(call(), expected, 1e-5)
    assert len(calls) == len(caught) == 1


def test_right_kernels_pass_at_any_spacing_and_a_new_one_needs_no_new_check(launches):
    u, counts = torch.rand(2, 1, 5, 6, device=DEVICE, requires_grad=True), []
    for h in (1e-3, 0.7):
        tb.BeltramiDiffusion(0.01, 0.1, 1e-6, steps=1, spacing=h).to(DEVICE)(u).sum().backward()
        counts.append(len(launches))
    assert list(check._verdicts.values()) == [True, True] and counts[1] == 1.5 * counts[0]


def test_the_trial_is_small_whatever_the_call():
    for shape in ((64, 256, 130, 130, 130), (64, 256, 4000, 4000), (10**5, 10**5)):
        assert check._trial([torch.empty(shape, device="meta")])[0].numel() < 200_000


def test_a_passing_shortage_of_memory_is_no_fault(launches, monkeypatch):
    def full(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with monkeypatch.context() as patch:
        patch.setattr(check, "_trial", full)
        close(step(), step("torch"), 1e-5)
    assert not launches
    step()
    assert launches


WITHOUT = """
import sys, warnings, torch
if sys.argv[1] == "absent":
    sys.modules["numba"] = None
import torch_beltrami as tb
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    u = torch.rand(1, 8, 9, requires_grad=True)
    monte = lambda **options: tb.MONTE(0.2, steps=2, **options)
    for make in (tb.BeltramiDiffusion, tb.NonlinearDiffusion, monte):
        results = [make(backend=backend)(u) for backend in ("auto", "torch")]
        torch.testing.assert_close(*results)
        torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), u) for x in results))
    tb.denoise(u)
print(*(w.message for w in caught if w.category is RuntimeWarning), sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", ["absent", "disabled"])
def test_without_numba_everything_runs_with_one_warning(how):
    output = python("-c", WITHOUT, how, NUMBA_DISABLE_JIT=str(int(how == "disabled")))
    assert len(output.splitlines()) == 1 and "numba kernels cannot be used" in output


def test_results_stay_right_if_pytorchs_private_names_are_gone(monkeypatch):
    expected = step()
    monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    assert modes.under_transform()
    close(step(), expected, 1e-5)
