"""The Triton solve with its scans combined in a tree, as on a GPU: see conftest."""

import numpy as np
import pytest
import torch

import torch_beltrami as tb

pytest.importorskip("triton", "3.3")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def thomas(lower, diag, upper, rhs):
    diag, x = diag.copy(), rhs.copy()
    for i in range(1, len(x)):
        factor = lower[i] / diag[i - 1]
        diag[i], x[i] = diag[i] - factor * upper[i - 1], x[i] - factor * x[i - 1]
    x[-1] /= diag[-1]
    for i in reversed(range(len(x) - 1)):
        x[i] = (x[i] - upper[i] * x[i + 1]) / diag[i]
    return x


def bands(name, n):
    one, faces, signed = torch.ones(n, 4), 0.1 + torch.rand(n + 1, 4), torch.randn(2, n, 4)
    return {
        "poisson": (-one, 2 * one, -one),
        "variable": (-faces[:-1], faces[:-1] + faces[1:], -faces[1:]),
        "spline": (one, 4 * one, one),
        "random": (signed[0], 1.001 * signed.abs().sum(0), signed[1]),
    }[name]


@pytest.mark.first_case
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["poisson", "variable", "spline", "random"])
def test_weakly_dominant_systems_are_solved_as_well_as_by_thomas(name, dtype):
    if dtype == torch.float64 and np.finfo(np.longdouble).eps > 1e-17:
        pytest.skip("needs a wider type for the exact result")
    system = [x.to(dtype) for x in (*bands(name, 2000), torch.rand(2000, 4))]
    exact = thomas(*(x.numpy().astype(np.longdouble) for x in system))
    result = tb.solve_tridiagonal(*(x.to(DEVICE) for x in system), 0, backend="triton").cpu()
    ours, sequential = result.numpy(), thomas(*(x.numpy() for x in system))
    assert abs(ours - exact).max() < 10 * abs(sequential - exact).max()
