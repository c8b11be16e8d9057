"""Periodic, complex and pivoting solves, reduced to plain or banded ones.

Without a `dim`, the systems lie along the last axis.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .pivoting import eliminate

Plain = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def bordered(solve: Plain, lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """A periodic solve: all unknowns as functions of the last, and then the last."""
    n = rhs.shape[-1]
    if n == 1:
        return rhs / (lower + diag + upper)
    first, last = torch.broadcast_tensors(lower[..., :1], upper[..., -2:-1], diag[..., :1])[:2]
    column = pad(first, (0, n - 2)) + pad(last, (n - 2, 0))
    bands = lower[..., :-1], diag[..., :-1], upper[..., :-1]
    free, tied = solve(*bands, rhs[..., :-1]), solve(*bands, column)

    def last_row(x: Tensor) -> Tensor:
        return lower[..., -1:] * x[..., -1:] + upper[..., -1:] * x[..., :1]

    end = (rhs[..., -1:] - last_row(free)) / (diag[..., -1:] - last_row(tied))
    return torch.cat([free.addcmul(tied, -end), end], -1)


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
