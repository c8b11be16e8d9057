"""Periodic, complex and pivoting solves, reduced to plain or banded ones.

Without a `dim`, the systems lie along the last axis.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.pytorch import modes
from .._kernels.pytorch.memory import allocate
from .pivoting import eliminate

Plain = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def ring(solve: Plain, system: Sequence[Tensor], dim: int, row_sums: bool) -> Tensor:
    """A periodic solve as a plain one, by the formula of Sherman and Morrison.

    The matrix is T + a bᵀ, where a and b are zero but for their ends. With row sums, T has the same
    ones. Otherwise its first pivot is doubled, which keeps it dominant or definite.
    """

    def ends(x: Tensor) -> tuple[Tensor, Tensor]:
        return x.narrow(dim, 0, 1), x.narrow(dim, x.shape[dim] - 1, 1)

    lower, middle, upper, rhs = system
    top, first, bottom = torch.broadcast_tensors(ends(lower)[0], ends(middle)[0], ends(upper)[1])
    # Couplings beyond 1/ε hold the ends no closer together, and would amplify rounding.
    excess = (torch.finfo(rhs.dtype).eps * (top.abs() + bottom.abs())).clamp(min=1)
    a, ratio = (-top / excess, bottom / excess), -1 if row_sums else -top / first
    like, shape = top * first * bottom * ends(rhs)[0], torch.broadcast_tensors(*system[:3])[0].shape
    is_plain = modes.holds_cpu_values(like) and not like.requires_grad
    new = partial(allocate, like, inner=True) if is_plain else like.new_empty
    if not row_sums:
        a, middle = (-first, bottom), new(shape).copy_(middle)
        ends(middle)[0].sub_(a[0])
        ends(middle)[1].sub_(a[1] * ratio)
    # If each system has its own matrix, two right-hand sides share the work on its pivots.
    sides = new((1 + (shape == rhs.shape), *shape))
    sides[:-1], sides[-1] = rhs if shape == rhs.shape else 0, 0
    for end in 0, 1:
        ends(sides[-1])[end].add_(a[end])
    *y, z = solve(lower[None], middle[None], upper[None], sides).unbind()
    x = y[0] if y else solve(lower, middle, upper, rhs)
    share = (ends(x)[0] + ratio * ends(x)[1]) / (1 + ends(z)[0] + ratio * ends(z)[1])
    return torch.addcmul(x, z, -share, out=allocate(x) if is_plain else None)


def pivoted(
    lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor, dim: int, periodic: bool
) -> Tensor:
    lines = [x.movedim(dim, -1) for x in (lower, diag, upper, rhs)]
    return (_folded if periodic else _straight)(*lines).movedim(-1, dim).contiguous()


def _straight(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    lower, upper = pad(lower[..., 1:], (1, 0)), pad(upper[..., :-1], (0, 1))
    return eliminate(torch.stack(torch.broadcast_tensors(lower, diag, upper, rhs), -1))


def _folded(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """A periodic solve that may pivot. In the order 0, n−1, 1, n−2, … a ring has five bands."""
    n = rhs.shape[-1]
    i = torch.arange(n, device=rhs.device)
    order = torch.where(i % 2 == 0, i // 2, n - 1 - i // 2)
    place = torch.where(2 * i < n, 2 * i, 2 * (n - 1 - i) + 1)
    columns, rows = torch.arange(-2, 4, device=rhs.device), rhs.new_zeros(())
    offsets = [place[(order + step) % n] - i for step in (-1, 0, 1)] + [torch.full_like(i, 3)]
    for values, offset in zip((lower, diag, upper, rhs), offsets, strict=True):
        rows = rows + torch.where(offset[:, None] == columns, values[..., order, None], 0)
    return eliminate(rows)[..., place]
