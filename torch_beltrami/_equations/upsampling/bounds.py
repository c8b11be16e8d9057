"""Bringing an enlarged map within bounds, by a smooth change that keeps the means of its cells."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..._grid import Grid
from ..cells import Cells

Bounds = tuple[float | None, float | None] | Literal["neighbours"]

_STEPS = 12


def _highest_around(x: Tensor, grid: Grid) -> Tensor:
    for axis in grid.axes:
        x = torch.stack(grid.around(x, axis, 1, -torch.inf)).amax(0)
    return x


def bounded(
    u: Tensor,
    bounds: Bounds,
    slack: Tensor,
    known: Tensor,
    cells: Cells,
    grid: Grid,
    smooth: Callable[[Tensor], Tensor],
) -> Tensor:
    """The change is diffused and corrected in turn, by the alternating direction method (ADMM).

    Where `u` is within the bounds anyway, there is no change. A mean that lies beyond a bound
    becomes that bound. The range of the neighbours is widened by `slack`.
    """
    means, inside = cells.means(u), cells.counts > 0
    if isinstance(bounds, str):
        own = {sign: (sign * means + slack).where(inside, -torch.inf) for sign in (-1, 1)}
        low, high = ((sign * _highest_around(x, grid)).where(inside, 0) for sign, x in own.items())
    else:
        # Where there is no bound, one that is too far away to matter stands in.
        far = 4 * u.detach().abs().amax(tuple(range(2, u.ndim)), keepdim=True)
        far = far + sum(abs(x) for x in bounds if x is not None)
        low, high = (
            (sign * far if x is None else torch.full_like(far, x)).expand_as(means)
            for sign, x in zip((-1, 1), bounds, strict=True)
        )
    means, floor, ceiling = means.clamp(low, high), cells.spread(low), cells.spread(high)

    def corrected(x: Tensor) -> Tensor:
        """Clamped, and then drawn towards one bound until each known cell has its mean again."""
        x = x.clamp(floor, ceiling)
        now = cells.means(x)
        goal = low.where(now > means, high)
        room = goal - now
        share = known * (means - now) / room.where(room != 0, 1)
        return x + cells.spread(share * goal) - cells.spread(share) * x

    result, excess = corrected(u), torch.zeros_like(u)
    for _ in range(_STEPS):
        wanted = u + smooth(result - u - excess) + excess
        result = corrected(wanted)
        excess = wanted - result
    return result.clamp(floor, ceiling)
