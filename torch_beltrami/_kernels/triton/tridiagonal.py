"""The batched solve, for tensors of any shape."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..layout import solve_broadcast
from . import sweeps
from .partition import is_long, partitioned
from .tiles import Kind, Systems


def plan_solve(*arguments: Any) -> Callable[..., Tensor]:
    """Takes the three bands, the right-hand side, `dim` and `row_sums`."""
    dtype, options = arguments[0].dtype, arguments[4:]

    @cache
    def launcher(shape: torch.Size, row_sums: bool) -> Callable[..., None]:
        images, channels, before, n, after = shape
        systems = Systems(images, channels, before, n, after, False)
        return sweeps.plan(sweeps.banded, systems, Kind(row_sums), dtype)

    def arranged(lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, sums: bool) -> Tensor:
        tensors, out = (
            [x.contiguous() for x in (rhs, lower, middle, upper)],
            rhs.new_empty(rhs.shape),
        )
        launcher(rhs.shape, sums)([*tensors, out])
        return out

    def solve(
        lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
    ) -> Tensor:
        if is_long(rhs, dim):
            lines = [x.movedim(dim, -1) for x in (lower, middle, upper, rhs)]
            return partitioned(solve, lines, row_sums).movedim(-1, dim).contiguous()
        return solve_broadcast(arranged, (lower, middle, upper), rhs, dim, row_sums)

    return lambda *tensors: solve(*tensors, *options)
