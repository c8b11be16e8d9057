"""The Thomas algorithm as two scans, for exported graphs. Their size does not depend on n."""

import torch
from torch import Tensor

from .._grid import pad
from .._kernels.pytorch.modes import scan

Rows = tuple[Tensor, ...]
"""What a step of a scan carries on to the next row, and then its results for this one."""


def thomas(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    """As `cyclic_reduction`. The bands keep their own shape, so a shared matrix is reduced once."""
    lower, upper = pad(pad(lower, dim, -1, 0), dim, 1, 0), pad(pad(upper, dim, 0, -1), dim, 0, 1)
    rows = [
        x.movedim(dim, 0).contiguous()
        for x in (*torch.broadcast_tensors(lower, middle, upper), rhs)
    ]
    start = [x.new_zeros(x.shape[1:]) for x in rows[2:]]
    *_, ratios, values = scan(_eliminate_sums if row_sums else _eliminate, start, rows)
    _, x = scan(_substitute, start[1:], [ratios.flip(0), values.flip(0)])
    return x.flip(0).movedim(0, dim).contiguous()


def _eliminate(ratio: Tensor, value: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Rows:
    pivot = b - a * ratio
    ratio, value = c / pivot, (d - a * value) / pivot
    return ratio, value, ratio.clone(), value.clone()


def _eliminate_sums(
    rest: Tensor, value: Tensor, a: Tensor, s: Tensor, c: Tensor, d: Tensor
) -> Rows:
    """Carries 1 + ratio, which is found without cancellation."""
    total = s - a * rest
    pivot = total - c
    value = (d - a * value) / pivot
    return total / pivot, value, c / pivot, value.clone()


def _substitute(after: Tensor, ratio: Tensor, value: Tensor) -> Rows:
    x = value - ratio * after
    return x, x.clone()
