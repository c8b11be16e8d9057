"""Broadcast tensors, arranged in the few layouts that the kernels take."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_LANES = 16  # Fewer systems than this side by side leave a vector unit idle.

Solver = Callable[[Tensor, Tensor, Tensor, Tensor, bool], Tensor]
"""Solves along axis 3 of (B, C, P, n, Q), where the C right-hand sides share a matrix."""


def map_shape(parameter: Tensor, u: Tensor) -> torch.Size:
    """With one value per image or one per sample, and a batch of one or all."""
    uniform = parameter.numel() == len(parameter)
    return parameter.shape if uniform else parameter.shape[:2] + u.shape[2:]


def as_map(parameter: Tensor, u: Tensor) -> Tensor:
    return parameter.expand(map_shape(parameter, u)).contiguous()


def solve_broadcast(
    solver: Solver, bands: Sequence[Tensor], rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    """Solve along `dim`. `rhs` has the full shape, and is not copied in the usual layouts."""
    bands = torch.broadcast_tensors(*bands)
    dim, shape = dim % rhs.ndim, rhs.shape

    def count(axes: Sequence[int]) -> int:
        return math.prod(shape[axis] for axis in axes)

    others = [axis for axis in range(rhs.ndim) if axis != dim]
    shared = [axis for axis in others if bands[0].shape[axis] != shape[axis]]
    own = [axis for axis in others if axis not in shared]
    after = [axis for axis in own if axis > dim]
    after = after if count(after) >= _LANES else []
    outer = [axis for axis in own if shared and axis < min(shared[0], dim)]
    outer = outer if count(own) >= _LANES * count(outer) else []
    before = [axis for axis in own if axis not in outer + after]

    groups = (outer, shared, before, [dim], after)
    order = [axis for group in groups for axis in group]
    b, c, p, n, q = map(count, groups)
    lower, middle, upper = (band.permute(order).reshape(b, 1, p, n, q) for band in bands)
    arranged = rhs.permute(order).reshape(b, c, p, n, q)
    if count(own) == 1 and c > 1:
        # One matrix alone is repeated across the lanes, so that its right-hand sides fill them.
        lanes = min(c, _LANES)
        padded = torch.nn.functional.pad(arranged.reshape(c, n), (0, 0, 0, -c % lanes))
        lower, middle, upper = (x.expand(1, 1, lanes, n, 1) for x in (lower, middle, upper))
        result = solver(lower, middle, upper, padded.reshape(1, -1, lanes, n, 1), row_sums)
        result = result.view(-1, n)[:c]
    else:
        result = solver(lower, middle, upper, arranged, row_sums)
    inverse = sorted(range(rhs.ndim), key=order.__getitem__)
    return result.view([shape[axis] for axis in order]).permute(inverse).contiguous()
