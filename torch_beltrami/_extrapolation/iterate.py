"""The guarded iteration. Items of a batch move in step, but each decides for itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _checks
from .cycle import METHODS, Cycle, norm

Map = Callable[[Tensor], Tensor]

# Rounding is taken as reached at a residual of ε‖x‖, or within this factor of it once this
# many calls have brought no progress.
_ROUNDING_RANGE, _PATIENCE = 32, 16


@dataclass(frozen=True)
class Solution:
    """The outcome of an iteration.

    Attributes:
        value: The result, shaped like the starting point.
        steps: The calls of the map.
        residuals: ‖fn(x) − x‖ at each call, `(steps, batch)`. An item that has stopped repeats
            its last one.
        converged: One boolean for each item.
    """

    value: Tensor
    steps: int
    residuals: Tensor
    converged: Tensor


@dataclass(frozen=True)
class Options:
    method: str
    k: int
    n: int
    tol: float
    max_steps: int
    cycles: int | None = None

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, (*METHODS, "plain"))
        _checks.integer("k", self.k)
        _checks.integer("n", self.n, 0)
        _checks.number("tol", self.tol, zero=True)
        _checks.integer("max_steps", self.max_steps)
        if self.cycles is not None:
            _checks.integer("cycles", self.cycles)


def _select(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    if mask.all() or not mask.any():
        return a if mask.all() else b
    return torch.where(mask.to(a.device)[:, None], a, b)


class _Progress:
    """Each item's residuals, its best iterate, and whether it has stopped."""

    def __init__(self, x: Tensor, tol: float, eps: float) -> None:
        self.best, self.tol, self.eps = x, tol, eps
        self.least = torch.full((len(x),), math.inf, dtype=torch.float64, device="cpu")
        self.idle = torch.zeros_like(self.least)
        self.converged = self.stopped = self.least < 0
        self.residuals: list[Tensor] = []

    def record(self, x: Tensor, residual: Tensor, on_trial: Tensor) -> None:
        if self.residuals:
            residual = torch.where(self.stopped, self.residuals[-1], residual)
        self.residuals.append(residual)
        better = (residual < self.least) & ~self.stopped
        self.best = _select(better, x, self.best)
        self.least = torch.where(better, residual, self.least)
        self.idle = torch.where(better, 0, self.idle + 1)
        self.rounding = self.eps * norm(self.best)
        floor = self.rounding * torch.where(self.idle >= _PATIENCE, _ROUNDING_RANGE, 1)
        small = self.least <= torch.maximum(self.tol * self.residuals[0], floor)
        self.converged = self.converged | (small & self.least.isfinite() & ~self.stopped)
        self.stopped = self.stopped | self.converged | ~(residual.isfinite() | on_trial)


def _propose(cycle: Cycle, method: str, x: Tensor, progress: _Progress) -> tuple[Tensor, Tensor]:
    """The points to try in place of the last iterate `x`, and the items that have one.

    Far from the solution a residual can be cut by stepping back along the path, and cycles then
    undo their own progress. So a point must lie ahead, or promise much.
    """
    gamma = cycle.weights(method, progress.rounding / 4)
    offset, last = cycle.offset(gamma), cycle.r[..., -1]
    gain = cycle.residual(gamma) / last.norm(dim=1)
    ahead = (offset * last).sum(1) > 0
    worth = (ahead | (gain < 0.5)) & offset.isfinite().all(1) & ~progress.stopped
    return _select(worth, cycle.move(x, offset), x), worth


def iterate(fn: Map, x0: Tensor, first: list[Tensor], options: Options) -> Solution:
    """Iterate from `x0`. `first` holds fn(x0), and gives it up so that it can be freed."""
    batch, size = len(x0), math.prod(x0.shape[1:])

    def flat(x: Tensor) -> Tensor:
        return x.reshape(batch, size).to(_checks.working_dtype(x0.dtype))

    def shaped(x: Tensor) -> Tensor:
        return x.to(x0.dtype).reshape(x0.shape)

    x, fx = flat(x0), flat(first.pop())
    progress = _Progress(x, options.tol, torch.finfo(x0.dtype).eps)
    cycle, position, cycles = Cycle(batch, options.k), 0, 0
    on_trial = nobody = progress.stopped
    fallback = None
    while True:
        difference = fx - x
        residual = norm(difference)
        progress.record(x, residual, on_trial)
        if fallback is not None:
            # A bad extrapolation costs one call: the item takes up its plain sequence again.
            failed = on_trial & ~(residual < _TOLERATED * progress.residuals[-2])
            fx, difference = (
                _select(failed, fallback[0], fx),
                _select(failed, fallback[1], difference),
            )
            fallback, on_trial = None, nobody
        if progress.stopped.all() or cycles == options.cycles:
            break
        if len(progress.residuals) == options.max_steps:
            break
        position += 1
        x = _select(progress.stopped, progress.best, fx)
        if options.method != "plain" and position > options.n:
            if position == options.n + options.k + 1:
                fallback = x, difference.clone()
            cycle.append(difference)
        if cycle.full:
            x, on_trial = _propose(cycle, options.method, x, progress)
        if position == options.n + options.k + 1:
            position, cycles = 0, cycles + 1
        del fx, difference
        fx = flat(fn(shaped(x)))

    value = (
        _select(progress.stopped, progress.best, fx) if cycles == options.cycles else progress.best
    )
    residuals = torch.stack(progress.residuals).to(x.dtype).to(x0.device)
    converged = progress.converged.to(x0.device)
    return Solution(shaped(value).clone(), len(residuals), residuals, converged)


_TOLERATED = 1.0
