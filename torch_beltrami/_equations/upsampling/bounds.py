"""Bringing an enlarged map within bounds, by a smooth change that keeps the means of its cells."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from ..cells import Cells
from ..conduction import relax

Bounds = tuple[float | None, float | None] | Literal["neighbours"]

_STEPS = 12


def _highest_around(x: Tensor) -> Tensor:
    for axis in range(2, x.ndim):
        padded = F.pad(x, (0, 0) * (x.ndim - axis - 1) + (1, 1), value=-torch.inf)
        x = torch.stack([padded.narrow(axis, i, x.shape[axis]) for i in range(3)]).amax(0)
    return x


def bounded(
    u: Tensor,
    bounds: Bounds,
    slack: Tensor | float,
    known: Tensor,
    cells: Cells,
    weights: Tensor,
    dt: Tensor,
    backend: str,
) -> Tensor:
    """The change is diffused and corrected in turn, by the alternating direction method (ADMM).

    Where `u` is within the bounds anyway, there is no change. A mean that lies beyond a bound
    becomes that bound. The range of the neighbours is widened by `slack`.
    """
    means, inside = cells.means(u), cells.counts > 0
    if isinstance(bounds, str):
        low, high = (
            (sign * _highest_around((sign * means + slack).where(inside, -torch.inf))).where(
                inside, 0
            )
            for sign in (-1, 1)
        )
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
        wanted = u + relax(result - u - excess, weights, dt, backend) + excess
        result = corrected(wanted)
        excess = wanted - result
    return result.clamp(floor, ceiling)
