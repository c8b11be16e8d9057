"""The public solve, and the one that diffusion steps use."""

from functools import reduce

import torch
from torch import Tensor

from .. import _checks, _kernels
from .operator import solve


def solve_tridiagonal(
    lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor, dim: int = -1, *, backend: str = "auto"
) -> Tensor:
    """Solve `lower[i] x[i-1] + diag[i] x[i] + upper[i] x[i+1] = rhs[i]` along `dim`.

    The four tensors broadcast against each other. Right-hand sides that share a matrix share
    its factorisation. `lower[0]` and `upper[n-1]` are ignored, whatever they hold. The backward
    pass is one solve with the transposed matrix.

    There is no pivoting. That is safe for nonsingular matrices that are diagonally dominant by
    rows or by columns, and for symmetric positive definite ones. Others may give inaccurate or
    non-finite results without an error.
    """
    named = {"lower": lower, "diag": diag, "upper": upper, "rhs": rhs}
    tensors = [_checks.floating(name, value) for name, value in named.items()]
    _checks.choice("backend", backend, _kernels.BACKENDS)
    for name, tensor in named.items():
        if tensor.device != rhs.device:
            raise ValueError(
                f"{name} is on {tensor.device} but rhs on {rhs.device}; use one device"
            )
    try:
        shape = torch.broadcast_tensors(*tensors)[0].shape
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in named.items())
        raise ValueError(f"the shapes must broadcast against each other, got {shapes}") from None
    ndim = len(shape)
    if _checks.integer("dim", dim, -ndim) >= ndim:
        raise ValueError(f"dim must be below {ndim}, the number of axes, got {dim}")
    dim = dim % ndim - ndim
    dtype = reduce(torch.promote_types, [x.dtype for x in tensors])
    tensors = [x.to(_checks.working_dtype(dtype))[(None,) * (ndim - x.ndim)] for x in tensors]
    line = [shape[axis] if axis == dim else -1 for axis in range(-ndim, 0)]
    lower, diag, upper = (band.expand(line) for band in tensors[:3])
    backend = _kernels.choose(backend, rhs, _check_triton)
    return solve(lower, diag, upper, tensors[3].expand(shape), dim, False, backend).to(dtype)


def solve_diffusion(lower: Tensor, upper: Tensor, rhs: Tensor, dim: int, backend: str) -> Tensor:
    """Solve with a matrix whose rows sum to one and whose off-diagonals are not positive.

    Its diagonal, 1 − lower − upper, is never formed: with a large time step float32 would lose
    the 1, and with it the mean of the image.
    """
    backend = _kernels.choose(backend, rhs, _check_triton)
    return solve(lower, lower.new_ones(()).expand_as(lower), upper, rhs, dim, True, backend)


def _check_triton(device: torch.device) -> None:
    generator = torch.Generator().manual_seed(0)
    lower, upper, rhs = (-torch.rand(1, c, 19, 37, generator=generator) for c in (1, 1, 2))
    tensors = [x.to(device) for x in (lower, 3 + upper, upper, rhs)]
    for options in ((-1, False), (-1, True), (-2, False), (-2, True)):
        actual, expected = (
            torch.ops.torch_beltrami.solve(*tensors, *options, backend)
            for backend in ("triton", "torch")
        )
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5)
