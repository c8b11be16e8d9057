"""The solve as an operator that autograd, `torch.func` and the compiler understand.

Here all tensors have one dtype and one number of axes, `rhs` has the full shape, and `dim` is
negative. With `row_sums`, `middle` holds the sum of each row in place of the diagonal.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._grid import pad, pairs
from .._kernels.layout import solve_broadcast
from .reduction import cyclic_reduction

_NAME = "torch_beltrami::solve"
torch.library.define(
    _NAME,
    "(Tensor lower, Tensor middle, Tensor upper, Tensor rhs, int dim, bool row_sums, str backend)"
    " -> Tensor",
)


def _run(
    lower: Tensor,
    middle: Tensor,
    upper: Tensor,
    rhs: Tensor,
    dim: int,
    row_sums: bool,
    backend: str,
) -> Tensor:
    if rhs.numel() == 0:
        return rhs.new_empty(rhs.shape)
    if backend == "torch":
        return cyclic_reduction(lower, middle, upper, rhs, dim, row_sums)
    return solve_broadcast(_kernels.load(backend).solve, (lower, middle, upper), rhs, dim, row_sums)


def _neighbours(x: Tensor, dim: int, row_sums: bool) -> tuple[Tensor, Tensor]:
    """What the n − 1 used entries of `lower` and of `upper` multiply."""
    before, after = pairs(x, dim)
    return (before - after, after - before) if row_sums else (before, after)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3], output)
    ctx.options = inputs[4:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """One solve with the transposed matrix gives every gradient."""
    lower, middle, upper, x = ctx.saved_tensors
    dim, row_sums, _ = ctx.options
    below, above = pairs(lower, dim)[1], pairs(upper, dim)[0]
    if row_sums:
        middle_t = middle + pad(above - below, dim, 1, 0) + pad(below - above, dim, 0, 1)
    else:
        middle_t = middle
    y = solve(pad(above, dim, 1, 0), middle_t, pad(below, dim, 0, 1), grad, *ctx.options)
    if not any(ctx.needs_input_grad[:3]):
        return None, None, None, y, None, None, None
    (y_before, y_after), (x_lower, x_upper) = pairs(y, dim), _neighbours(x, dim, row_sums)
    return (
        pad(-y_after * x_lower, dim, 1, 0).sum_to_size(lower.shape),
        (-y * x).sum_to_size(middle.shape),
        pad(-y_before * x_upper, dim, 0, 1).sum_to_size(upper.shape),
        y,
        None,
        None,
        None,
    )


torch.library.impl(_NAME, "default", _run)
torch.library.register_fake(_NAME, lambda lower, middle, upper, rhs, *_: rhs.new_empty(rhs.shape))
torch.library.register_autograd(_NAME, _backward, setup_context=_save)


class _Solve(torch.autograd.Function):
    """The operator's rule again, in the form that `torch.func.grad` and `vmap` accept."""

    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*args: Any) -> Tensor:
        return torch.ops.torch_beltrami.solve(*args)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        lower, middle, upper, rhs = (
            x.unsqueeze(0) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(args[:4], in_dims, strict=False)
        )
        rhs = rhs.expand(info.batch_size, *rhs.shape[1:])
        return solve(lower, middle, upper, rhs, *args[4:]), 0


def solve(
    lower: Tensor,
    middle: Tensor,
    upper: Tensor,
    rhs: Tensor,
    dim: int,
    row_sums: bool,
    backend: str,
) -> Tensor:
    if not _kernels.under_transform():
        return torch.ops.torch_beltrami.solve(lower, middle, upper, rhs, dim, row_sums, backend)
    if _kernels.in_forward_mode() or torch.compiler.is_compiling():
        # Forward mode stores nothing, so it loses little by following the elimination, and a
        # custom rule would be wrong in silence when one `jvp` is nested in another.
        return cyclic_reduction(lower, middle, upper, rhs, dim, row_sums)
    return _Solve.apply(lower, middle, upper, rhs, dim, row_sums, backend)
