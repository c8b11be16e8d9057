"""The spatial scheme and the constraint of Kim and Kwon: u_t = −Su + R(u₀ − u)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._grid import Grid, Spacing, face_mean, is_fixed, mirror, pad, pairs
from .._kernels.pytorch.fused import Fused
from .._schemes.operator import Operator
from .._schemes.rules import constrained_aos, explicit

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
        before, after = pairs(mirror(u, axis, 1, 1).diff(dim=axis), axis)
        return self.weights[axis][1] * after - self.weights[axis][0] * before

    def couplings(self, axis: int, scale: Tensor) -> tuple[Tensor, Tensor]:
        before, after = (scale * weight for weight in self.weights[axis])
        return pad(pairs(before, axis)[1], axis, 1, 0), pad(pairs(after, axis)[0], axis, 0, 1)

    def largest_step(self) -> Tensor:
        """Eq. 20: with it, an explicit step is a weighted mean of the neighbours and u₀."""
        total = [before + after for before, after in self.weights.values()]
        return 1 / (sum(total[1:], total[0]) + self.rate)


def _weights(u: Tensor, axis: int, settings: MonteSettings, grid: Grid) -> tuple[Tensor, Tensor]:
    """Eqs. 8 to 12."""
    padded = mirror(u, axis, 1, 1)
    square = grid.difference(padded, axis) ** 2
    for other in grid.axes:
        if other != axis:
            square = square + face_mean(grid.central(padded, other), axis) ** 2
    if settings.model == "pm":
        faces = 1 / (1 + square / settings.contrast**2)
    else:
        faces = (square + settings.eps**2) ** (-settings.power / 2)
    before, after = pairs(faces, axis)
    scale = (1 if settings.model in ("pm", "tv") else 2 / (before + after)) / grid.spacing[
        axis
    ] ** 2
    return scale * before, scale * after


def monte_operator(
    u: Tensor,
    noisy: Tensor,
    eta: Tensor,
    settings: MonteSettings,
    spacing: Spacing,
    backend: str,
) -> WeightedOperator:
    grid = Grid(spacing)
    weights = {axis: _weights(u, axis, settings, grid) for axis in grid.axes}
    op = WeightedOperator(grid, {}, backend, weights=weights)
    op.rate = eta * (noisy - u).abs() * op.velocity(u).abs()  # Eq. 14.
    op.target = noisy
    return op


def definition(
    u: Tensor,
    noisy: Tensor,
    eta: Tensor,
    model: str,
    constants: Sequence[float],
    spacing: Spacing,
    backend: str,
) -> Tensor:
    """One explicit step. The constants are the power q, ε and the contrast."""
    op = monte_operator(u, noisy, eta, MonteSettings(model, *constants), spacing, backend)
    return explicit(op, u, op.largest_step())


_fused = Fused(
    "monte_step",
    "Tensor u, Tensor noisy, Tensor eta",
    "str model, float[] constants, float[] spacing",
    definition,
    flops=20,
)


def step(
    tensors: Sequence[Tensor],
    dt: float | None,
    settings: MonteSettings,
    spacing: Spacing,
    backend: str,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """From (u, noisy, eta): the comparator's AOS step of `dt`, or without one MONTE's own.

    `dtype` is as for `Fused`.
    """
    u, noisy, eta = tensors
    if dt is not None:
        op = monte_operator(u, noisy, eta, settings, spacing, backend)
        return constrained_aos(op, u, u.new_full((), dt))
    function: Callable[..., Tensor] = (
        partial(_fused, dtype=dtype) if is_fixed(spacing) else definition
    )
    model, *constants = settings
    return function(u, noisy, eta, model, constants, spacing, backend)
