"""Values of another order of magnitude, such as a renderer's depth where a ray hits nothing.

The solve spreads a small share of each jump over the whole map, which would swamp the other values.
So the excess of the distant values is enlarged as a channel of its own, and kept only near them.
"""

import torch
from torch import Tensor

from ..._grid import Grid
from ..contrast import local_contrast

_DISTANT = 100  # Times the usual magnitude. Most depth maps and flow fields stay below it.


def around(marked: Tensor, grid: Grid, backend: str) -> Tensor:
    """The cells within two of one that is marked in any channel.

    The response to a jump falls to about a quarter with each cell.
    """
    count = marked.to(torch.float32).sum(1, keepdim=True)
    return count + local_contrast(count, grid.unit(), backend, 1) > 1e-3


def distant(values: Tensor, known: Tensor) -> Tensor:
    """Where they are. Small values weigh most in the usual magnitude, but zeros do not count."""
    axes, size = tuple(range(2, values.ndim)), values.detach().abs() * known
    roots = size.where(size > 0, torch.inf).rsqrt().sum(axes, keepdim=True)
    usual = ((size > 0).to(size.dtype).sum(axes, keepdim=True) / roots).square()
    return size > _DISTANT * usual


def apart(values: Tensor, known: Tensor, mixed: Tensor) -> Tensor:
    """Twice the channels: the values clamped to about the ordinary range, and then the rest.

    The cells around distant ones are `mixed`: they may hold some of both, and are not ordinary.
    """
    axes = tuple(range(2, values.ndim))
    low, high = (
        sign * (sign * values).where((known > 0) & ~mixed, -torch.inf).amax(axes, keepdim=True)
        for sign in (-1, 1)
    )
    room = ((high - low) / 2).clamp(min=0)  # So that a slope can go on among the mixed cells.
    near = values.clamp(low - room, high + room).where(low <= high, 0).where(mixed, values)
    return torch.cat([near, values - near], 1)


def parted(weights: Tensor, zone: Tensor, grid: Grid) -> Tensor:
    """With zero on the faces between the samples where `zone` is one and the others."""
    borders = [grid.sides(grid.unit().difference(zone, q), q)[1] for q in grid.axes]
    return weights * (torch.stack(borders) == 0)
