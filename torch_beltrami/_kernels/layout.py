"""Broadcast tensors, arranged in the few layouts that the kernels take."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

HALVES = (torch.float16, torch.bfloat16)
_LANES = 16  # Fewer systems than this side by side leave a vector unit idle.

Solver = Callable[[Tensor, Tensor, Tensor, Tensor, bool], Tensor]
"""Solves along axis 3 of (B, C, P, n, Q), where the C right-hand sides share a matrix."""


def widened(x: Any) -> Any:
    """A tensor of a half type as float32, in which it is computed. Anything else stays."""
    return x.float() if x is not None and x.dtype in HALVES else x


def is_interleaved(x: Tensor) -> bool:
    """Whether `x` has several channels and samples, with the channels last in memory."""
    return x.stride(1) == 1 < x.shape[1] and not x.is_contiguous()


def arranged(x: Tensor, interleaved: bool) -> Tensor:
    """Without gaps, and with the channels last in memory or first."""
    if interleaved and not is_arranged(x, True):
        return x.movedim(1, -1).contiguous().movedim(-1, 1)
    return x if interleaved else x.contiguous()


def strides(shape: Sequence[int], interleaved: bool) -> list[int]:
    """Those of a tensor that is `arranged`."""
    if not interleaved:
        return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first, *spatial, channel = strides([shape[0], *shape[2:], shape[1]], False)
    return [first, channel, *spatial]


def is_arranged(x: Tensor, interleaved: bool) -> bool:
    return (x.movedim(1, -1) if interleaved else x).is_contiguous()


def owners(cells: int, samples: int, device: torch.device | str) -> Tensor:
    """For each sample of an axis, the cell that holds its centre."""
    return (2 * torch.arange(samples, device=device) + 1) * cells // (2 * samples)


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
    lines = rhs.permute(order).reshape(b, c, p, n, q)
    if count(own) == 1 and c > 1:
        # One matrix alone is repeated across the lanes, so that its right-hand sides fill them.
        lanes = min(c, _LANES)
        padded = torch.nn.functional.pad(lines.reshape(c, n), (0, 0, 0, -c % lanes))
        lower, middle, upper = (x.expand(1, 1, lanes, n, 1) for x in (lower, middle, upper))
        result = solver(lower, middle, upper, padded.reshape(1, -1, lanes, n, 1), row_sums)
        result = result.view(-1, n)[:c]
    else:
        result = solver(lower, middle, upper, lines, row_sums)
    inverse = sorted(range(rhs.ndim), key=order.__getitem__)
    return result.view([shape[axis] for axis in order]).permute(inverse).contiguous()
