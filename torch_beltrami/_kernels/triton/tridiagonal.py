"""The batched solve: its kernels and launches."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..layout import solve_broadcast
from . import scans, tiles
from .launch import Size, kernel, launcher
from .partition import is_long, partitioned
from .scans import find_pivots, find_solution
from .tiles import Form, systems_of


@kernel
def factorise(
    lower: tensor, middle: tensor, upper: tensor, inverse: tensor, n: Size, systems: Size,
    step: Size, gap: Size, F: tl.constexpr,
) -> None:  # fmt: skip
    matrix, system = systems_of(tl.program_id(0).to(tl.int64), systems, F)
    at = matrix * n * systems + system * gap
    find_pivots((lower + at, middle + at, upper + at), inverse + at, step, n, system < systems, F)


@kernel
def substitute(
    lower: tensor, inverse: tensor, upper: tensor, rhs: tensor, out: tensor, n: Size,
    systems: Size, step: Size, gap: Size, channels: Size, slices: Size, F: tl.constexpr,
) -> None:  # fmt: skip
    own, system = systems_of(tl.program_id(0).to(tl.int64), systems, F)
    matrix = own // (channels * slices) * slices + own % slices
    at, start = matrix * n * systems + system * gap, own * n * systems + system * gap
    bands, values = (lower + at, inverse + at, upper + at), (rhs + start, out + start)
    find_solution(bands, inverse + at, values, step, n, system < systems, F)


def _solve_arranged(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool
) -> Tensor:
    """Solve along axis 3 of `rhs`, (B, C, P, n, Q), with bands (B, 1, P, n, Q)."""
    lower, middle, upper, rhs = (x.contiguous() for x in (lower, middle, upper, rhs))
    images, channels, before, n, after = rhs.shape
    sizes, slices, shape, programs = tiles.cut(before, n, after, after == 1, images)
    inverse, out = torch.empty_like(middle), torch.empty_like(rhs)
    form = Form(*shape, (scans.ROW_SUMS if row_sums else scans.DIAGONAL).value)
    options: dict[str, Any] = {"F": form, "carries": n > form.length}
    first = launcher(factorise, images * programs, *sizes, **options)
    second = launcher(substitute, images * channels * programs, *sizes, channels, slices, **options)
    first((lower, middle, upper, inverse))
    second((lower, inverse, upper, rhs, out))
    return out


def solve(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    if rhs.is_complex():
        return NotImplemented
    if is_long(rhs, dim):
        lines = [x.movedim(dim, -1) for x in (lower, middle, upper, rhs)]
        return partitioned(solve, lines, row_sums).movedim(-1, dim).contiguous()
    return solve_broadcast(_solve_arranged, (lower, middle, upper), rhs, dim, row_sums)
