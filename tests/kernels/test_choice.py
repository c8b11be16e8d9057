"""Which back end `backend="auto"` takes. `tests/devices` has the self-check of GPU kernels."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, python
from torch_beltrami import _kernels
from torch_beltrami._kernels.pytorch import modes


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


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.parametrize("how", ["absent", "disabled"])
def test_without_numba_everything_runs_with_one_warning(how):
    output = python("-c", WITHOUT, how, NUMBA_DISABLE_JIT=str(int(how == "disabled")))
    assert len(output.splitlines()) == 1 and "numba kernels cannot be used" in output


def test_results_stay_right_if_pytorchs_private_names_are_gone(monkeypatch):
    u = torch.rand(1, 3, 4)
    expected = tb.functional.beltrami_step(u, beta=2.0, dt=1.0)
    monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    assert modes.under_transform()
    close(tb.functional.beltrami_step(u, beta=2.0, dt=1.0), expected, 1e-5)
