"""The public solve, and the one that diffusion steps use."""

from functools import reduce

import torch
from torch import Tensor

from .. import _checks, _kernels
from .._interop import fx_leaf, like_input, plain, writable
from .operator import solve


@fx_leaf
def solve_tridiagonal(
    lower: Tensor,
    diag: Tensor,
    upper: Tensor,
    rhs: Tensor,
    dim: int = -1,
    *,
    periodic: bool = False,
    pivot: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Solve `lower[i] x[i-1] + diag[i] x[i] + upper[i] x[i+1] = rhs[i]` along `dim`.

    The four tensors are real or complex, and broadcast against each other. The backward pass is
    one solve with the conjugate transpose. An elimination that meets a zero pivot, as a singular
    system's does, gives non-finite values for that system alone.

    Args:
        periodic: The ends are joined: `lower[0]` is the matrix's top right corner and
            `upper[n-1]` its bottom left. Otherwise those two are ignored, whatever they hold.
        pivot: Exchange rows, which is safe for any nonsingular matrix. Without it the solve is
            faster, and safe for nonsingular matrices that are diagonally dominant by rows or by
            columns, or Hermitian and positive definite. Others may then give inaccurate or
            non-finite results without an error.
        backend: "auto", "torch", "numba" or "triton".
    """
    named = {"lower": lower, "diag": diag, "upper": upper, "rhs": rhs}
    tensors = [plain(_checks.floating(name, value, real=False)) for name, value in named.items()]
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
    options = (dim, False, backend, bool(periodic), bool(pivot))
    result = solve(lower, diag, upper, tensors[3].expand(shape), *options)
    return like_input(writable(result.to(dtype)), rhs)


def solve_diffusion(lower: Tensor, upper: Tensor, rhs: Tensor, dim: int, backend: str) -> Tensor:
    """Solve with a matrix whose rows sum to one and whose off-diagonals are not positive.

    Its diagonal, 1 − lower − upper, is never formed: with a large time step float32 would lose
    the 1, and with it the mean of the image.
    """
    ones = lower.new_ones(()).expand_as(lower)
    return solve(lower, ones, upper, rhs, dim, True, backend, False, False)
