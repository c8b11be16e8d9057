"""Spreading samples along the edges of a guide.

The pair (c·v, c) of weighted values and confidence diffuses under one matrix, and the result is
their ratio. Each step is backward Euler along one axis after another, with no mixed terms. Its
factors are then positive, so the ratio is a weighted mean of the samples.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import propagation as formula
from .._kernels.pytorch.declaration import Guide, Image, Length, Time
from .._kernels.pytorch.fused import fused_by
from .._schemes.operator import Operator
from .._schemes.rules import lod
from .conduction import edge_weights
from .contrast import gain, without_holes
from .steady_state import Problem, steady_state

SPREAD, FINISH = 3, 1
"""The powers of 1/(1 + β²|δ guide|²) that conduct. The first stops at edges, the second yields."""

_FAINT = 1e-18  # Of the mean confidence. Where less than this arrives, a cruder mean takes over.

# A steady state shows a guide's texture more than spreading does, so `refined` lowers β, except
# where the result changes fast. Both factors were chosen on a synthetic road and a stereo pair.
_REFINING, _HINT = 0.2, 100.0


@fused_by(formula.step, flops=10)
def spreading_step(
    u: Image, guide: Guide | None, beta: Length, dt: Time, grid: Grid, backend: str, power: int
) -> Image:
    """One step. Δt goes into the conductance, so that a map of it keeps the total confidence."""
    beta, dt = (x.expand(-1, -1, *u.shape[2:]) for x in (beta, dt))
    conductance = {axis: grid.face_mean(dt, axis) for axis in grid.axes}
    for axis in grid.axes:
        if guide is not None:
            square = grid.difference(guide, axis).square().mean(1, keepdim=True)
            edge = 1 / (1 + grid.face_mean(beta, axis).square() * square)
            conductance[axis] = conductance[axis] * edge**power
    return lod(Operator(grid, conductance, backend), u, u.new_ones(()))


class Samples:
    """Values and confidence in the form that diffuses, and the way back."""

    def __init__(self, values: Tensor, confidence: Tensor, grid: Grid, backend: str) -> None:
        axes, self.known, spacing = tuple(range(2, values.ndim)), confidence > 0, grid.spacing

        def mean(x: Tensor) -> Tensor:
            """Over the mask, outside which `x` is zero."""
            whole = x.mean(axes, keepdim=True)
            return whole if grid.mask is None else whole / _nonzero(grid.mask.mean(axes, True))

        # The result depends on neither scale, so both are constants to differentiation.
        self.low = torch.where(self.known, values.detach(), math.inf).amin(axes, keepdim=True)
        self.high = torch.where(self.known, values.detach(), -math.inf).amax(axes, keepdim=True)
        self.low, self.high = (
            torch.where(self.low <= self.high, x, 0) for x in (self.low, self.high)
        )
        self.scale = _nonzero(torch.maximum(self.low.abs(), self.high.abs()))
        weight = torch.where(self.known, confidence, 0)
        weight = weight / _nonzero(weight.detach().amax(axes, keepdim=True))
        weight = weight / _nonzero(mean(weight))
        self.values = torch.where(self.known, values, 0) / self.scale
        self.pair = torch.cat([self.values * weight, weight], 1)

        # The mean square of the weights is the number of places for each sample.
        cell = spacing.prod() if isinstance(spacing, Tensor) else math.prod(spacing)
        area = (cell * _nonzero(mean(weight.square()))) ** (2 / len(axes))
        self.mean_area = area
        blurred = spreading_step(self.pair, None, area, 2 * area, grid, backend, 0)
        overall = mean(self.pair)
        overall = torch.cat([overall[:, :-1], torch.ones_like(area)], 1)
        self.crude = blurred + _FAINT**0.5 * overall
        # Blurred confidence dies away exponentially, so its logarithm measures the way to a sample.
        self.area = area * (1 + 3 * self.crude[:, -1:].log().clamp(max=0).square())
        """The square of the distance between the samples near each place."""

    def ratio(self, pair: Tensor) -> Tensor:
        pair = pair.add(self.crude, alpha=_FAINT)
        return pair[:, :-1] / pair[:, -1:]

    def restore(self, ratio: Tensor) -> Tensor:
        """In the units of the values. The clamp undoes rounding alone, and has no derivative."""
        fixed = ratio.detach()
        return (fixed * self.scale).clamp(self.low, self.high).addcmul(ratio - fixed, self.scale)


def refined(
    start: Tensor,
    samples: Samples,
    guide: Tensor | None,
    beta: Tensor,
    steps: int,
    grid: Grid,
    backend: str,
) -> Tensor:
    """From a dense result towards the steady state that holds the samples at their values."""
    guide = torch.zeros_like(start[:, :1]) if guide is None else guide
    hint = start * (_HINT * samples.scale / _nonzero(samples.high - samples.low))
    weights = edge_weights(guide, hint, beta * (_REFINING / guide.shape[1] ** 0.5), grid, backend)
    held, dt = samples.known.to(start.dtype), samples.mean_area.detach()
    start = start if grid.mask is None else start * grid.mask
    problem = Problem.on(grid, weights, held, dt, True, steps, backend)
    return steady_state(start, samples.values, problem)


class Options(NamedTuple):
    steps: int
    refine: int
    keep_samples: bool
    normalize: bool
    call: Callable[..., Tensor]
    """Calls a step with its arguments."""
    backend: str


def propagate(
    values: Tensor,
    confidence: Tensor,
    guide: Tensor | None,
    beta: Tensor,
    dt: Tensor,
    finish: Tensor | None,
    grid: Grid,
    options: Options,
) -> Tensor:
    """All tensors are batched."""
    where = grid, options.backend
    if guide is not None:
        guide, seen = without_holes(guide, grid)
        if options.normalize:  # These steps take means over channels, not sums.
            beta = beta * gain(guide, seen, options.backend) * (guide.shape[1] / 3) ** 0.5
    samples = Samples(values, confidence, *where)
    pair, dt = samples.pair, dt * samples.area
    for _ in range(options.steps):
        pair = options.call(spreading_step, pair, guide, beta, dt, *where, SPREAD)
    result = samples.ratio(pair)
    if finish is not None:
        dt = finish * samples.area
        result = options.call(spreading_step, result, guide, beta, dt, *where, FINISH)
    if options.refine:
        result = refined(result, samples, guide, beta, options.refine, *where)
    result = samples.restore(result)
    return values.where(samples.known, result) if options.keep_samples else result


def _nonzero(x: Tensor) -> Tensor:
    return torch.where(x > 0, x, 1)
