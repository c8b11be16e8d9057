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
    r"""Solve a batch of tridiagonal systems, with gradients for all four tensors.

    .. math::
        \mathrm{lower}_i\, x_{i-1} + \mathrm{diag}_i\, x_i + \mathrm{upper}_i\, x_{i+1}
        = \mathrm{rhs}_i

    The tensors are real or complex, and broadcast against each other. The backward pass is one
    solve with the conjugate transpose. A zero pivot, as in a singular system, gives non-finite
    values in that system alone. As in LAPACK, rounding can hide a singularity behind a tiny pivot
    and huge values.

    Args:
        lower: The entries below the diagonal. The first is ignored unless `periodic` is set.
        diag: The entries on the diagonal.
        upper: The entries above the diagonal. The last is ignored unless `periodic` is set.
        rhs: The right-hand sides.
        dim: The axis along which each system lies. All other axes are batch axes.
        periodic: Whether the ends are joined. `lower[0]` is then the matrix's top right corner, and
            `upper[-1]` its bottom left corner.
        pivot: Whether to exchange rows. That is safe for any nonsingular matrix, but slower, and on
            a GPU much slower. Without it, the solve is safe for nonsingular matrices that are
            diagonally dominant by rows or by columns, or Hermitian and positive definite. Other
            matrices may then give wrong results without an error.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.

    Returns:
        The solutions x, in the broadcast shape and the promoted type.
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
    across = [name for name, x in named.items() if x.ndim < -dim and x.shape[-1:] == (shape[dim],)]
    if (
        (bands := [x for x in across if x != "rhs"])
        and shape[dim] > 1
        and not torch.compiler.is_compiling()
    ):
        _checks.warn(
            f"{bands[0]} has no axis {dim + ndim}, so it is constant along each system, and its "
            f"{shape[dim]} entries go to different systems. For one matrix, pass "
            f"{bands[0]}[{', '.join([':'] + ['None'] * (-dim - 1))}]; "
            "to keep this, give it a leading axis"
        )
    dtype = reduce(torch.promote_types, [x.dtype for x in tensors])
    tensors = [x.to(_checks.working_dtype(dtype))[(None,) * (ndim - x.ndim)] for x in tensors]
    line = [shape[axis] if axis == dim else -1 for axis in range(-ndim, 0)]
    lower, diag, upper = (band.expand(line) for band in tensors[:3])
    options = (dim, False, backend, bool(periodic), bool(pivot))
    result = solve(lower, diag, upper, tensors[3].expand(shape), *options)
    return like_input(writable(result.to(dtype)), rhs)


def solve_diffusion(
    lower: Tensor, upper: Tensor, rhs: Tensor, dim: int, backend: str, periodic: bool = False
) -> Tensor:
    """Solve with a matrix whose rows sum to one and whose off-diagonals are not positive.

    Its diagonal, 1 − lower − upper, is never formed: with a large time step float32 would lose
    the 1, and with it the mean of the image.
    """
    ones = lower.new_ones(()).expand_as(lower)
    return solve(lower, ones, upper, rhs, dim, True, backend, periodic, False)
