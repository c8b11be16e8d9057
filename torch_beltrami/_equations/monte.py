"""The spatial scheme and the constraint of Kim and Kwon: u_t = −Su + R(u₀ − u)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import monte as formula
from .._kernels.pytorch.declaration import Factor, Image
from .._kernels.pytorch.fused import fused_by
from .._kernels.pytorch.modes import plus_tiny
from .._schemes.operator import Operator
from .._schemes.rules import explicit

MODELS = ("pm", "tv", "itv", "ccad")


class MonteSettings(NamedTuple):
    model: str
    power: float  # q
    eps: float
    contrast: float


@dataclass
class WeightedOperator(Operator):
    """Each sample weighs its two neighbours along each axis. Beyond the border it is its own."""

    weights: Mapping[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def along(self, axis: int, u: Tensor) -> Tensor:
        before, _, after = self.grid.around(u, axis, 1)
        return self.weights[axis][1] * (after - u) - self.weights[axis][0] * (u - before)

    def couplings(self, axis: int, scale: Tensor) -> tuple[Tensor, Tensor]:
        (before, after), grid = (scale * weight for weight in self.weights[axis]), self.grid
        before, after = grid.pairs(before, axis)[1], grid.pairs(after, axis)[0]
        return grid.sides(before, axis)[0], grid.sides(after, axis)[1]

    def largest_step(self) -> Tensor:
        """Eq. 20: with it, an explicit step is a weighted mean of the neighbours and u₀."""
        total = [before + after for before, after in self.weights.values()]
        return 1 / (sum(total[1:], total[0]) + self.rate)


def _weights(u: Tensor, axis: int, settings: MonteSettings, grid: Grid) -> tuple[Tensor, Tensor]:
    """Eqs. 8 to 12."""
    padded, line = grid.extended(u, axis, 1), Grid(grid.spacing)
    square = line.difference(padded, axis) ** 2
    for other in grid.axes:
        if other != axis:
            square = square + line.face_mean(grid.central(padded, other), axis) ** 2
    if settings.model == "pm":
        faces = 1 / (1 + square / settings.contrast**2)
    else:
        faces = plus_tiny(square, settings.eps**2) ** (-settings.power / 2)
    (before, after), h = line.pairs(faces, axis), grid.spacing[axis]
    scale = (1 if settings.model in ("pm", "tv") else 2 / (before + after)) / h**2
    return scale * before, scale * after


def monte_operator(
    u: Tensor, noisy: Tensor, eta: Tensor, grid: Grid, backend: str, settings: MonteSettings
) -> WeightedOperator:
    weights = {axis: _weights(u, axis, settings, grid) for axis in grid.axes}
    op = WeightedOperator(grid, {}, backend, weights=weights)
    op.rate = eta * (noisy - u).abs() * op.velocity(u).abs()  # Eq. 14.
    op.target = noisy
    return op


@fused_by(formula.step, flops=20)
def nonflat_step(
    u: Image,
    noisy: Image,
    eta: Factor,
    grid: Grid,
    backend: str,
    model: str,
    constants: Sequence[float],
) -> Image:
    """MONTE's own explicit step. The constants are the power q, ε and the contrast."""
    op = monte_operator(u, noisy, eta, grid, backend, MonteSettings(model, *constants))
    return explicit(op, u, op.largest_step())
