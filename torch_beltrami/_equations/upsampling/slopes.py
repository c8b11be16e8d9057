"""Keeping planes: the energy becomes Σ w (δu − s)², for the slopes s that the cells show."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._grid import Grid
from ..._kernels.pytorch.modes import plus_tiny
from ..cells import Cells
from .guides import linear

_REACH = 2  # A cell's slope comes from this many differences on either side.
_FLAT = 1e-8  # The square of a difference that counts as none, for values of unit deviation.


def _along(x: Tensor, axis: int) -> Tensor:
    return x.view(-1, *[1] * (-axis - 1))


def _slope(values: Tensor, known: Tensor, grid: Grid, axis: int) -> tuple[Tensor, Tensor]:
    """The change from cell to cell, and one where it could be measured.

    It is a mean of the differences nearby in which the small ones weigh most, so that a step
    between two surfaces is not taken for a slope.
    """
    grid = grid.unit(known)
    difference = grid.difference(values, axis)
    weight = grid.open(axis) / plus_tiny(difference.square(), _FLAT)

    def around(faces: Tensor) -> Tensor:
        return torch.stack(grid.around(grid.sides(faces, axis)[1], axis, _REACH, 0)[:-1]).sum(0)

    measured, total = known * (around(grid.open(axis)) > 0), around(weight)
    return measured * around(weight * difference) / total.where(total > 0, 1), measured


class Slopes:
    """The parts of the problem that change with slopes.

    Attributes:
        means: What the samples of each cell have to average. At an uneven ratio of sizes, their
            centre is not the cell's, and so their mean on a slope is not the cell's value.
        start: A first guess, which is exact for a plane.
        reach: For each cell, how far its slope takes it from its value at a diagonal neighbour.
    """

    def __init__(
        self,
        values: Tensor,
        known: Tensor,
        cells: Cells,
        fine: Tensor,
        grid: Grid,
        fill: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        """`fill(values, known)` guesses the unknown cells."""
        self._grid = grid
        # The value of a cell that the mask cuts belongs elsewhere than to its centre.
        whole = known * (cells.counts == Cells(fine, values.shape[2:], None).counts)
        slopes = {q: fill(*_slope(values, whole, grid, q)) for q in self._grid.axes}
        self.reach = sum(x.abs() for x in slopes.values())
        self.means, self._steps = values, {}
        # Interpolation and filling are exact for a constant. So they work on what is left of the
        # values without the plane of the mean slope.
        rest, plane, spatial = values, torch.zeros_like(fine[:, :1]), self._grid.axes
        inside = (cells.counts > 0).to(values.dtype)
        for q, slope in slopes.items():
            m, n = values.shape[q], fine.shape[q]
            centres, places = (torch.arange(k, device=fine.device).to(fine) + 0.5 for k in (m, n))
            edges, ratio = cells.edges(q).to(fine), fine.new_ones(()) * m / n
            self.means = self.means + slope * _along(
                (edges[:-1] + edges[1:]) / 2 * ratio - centres, q
            )
            self._steps[q] = grid.face_mean(cells.spread(slope), q) * ratio
            usual = (slope * inside).sum(spatial, True) / inside.sum(spatial, True).clamp(min=1)
            usual = usual * (not grid.wraps(q))  # No plane closes on itself.
            rest = rest - usual * _along(centres, q)
            plane = plane + usual * _along(places * ratio, q)
        weight = linear(inside, fine, grid)
        self.start = plane + linear(fill(rest * whole, whole), fine, grid) / weight.where(
            weight > 0, 1
        )
        self.start = self.start if cells.mask is None else self.start * cells.mask

    def source(self, weights: Tensor) -> Tensor:
        """−div(w s)."""
        faces = zip(self._steps.items(), weights, strict=True)
        parts = [self._grid.divergence(self._grid.pairs(w, q)[0] * s, q) for (q, s), w in faces]
        return -sum(parts[1:], parts[0])
