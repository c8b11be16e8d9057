"""The guarded iteration. Items of a batch move in step, but each decides for itself.

The decisions are tensors on the iterates' device. Only the CPU is asked after each step whether
all have stopped; another device is read once in a cycle, and so may take a few steps too many.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _checks
from .._kernels.pytorch import modes
from .._kernels.pytorch.memory import copy_of
from .cycle import METHODS, distance, extrapolate, factor, move

Map = Callable[[Tensor], Tensor]

HALF = 1e-4
"""The half types have a machine epsilon above this."""

# Rounding is taken as reached at a residual of ε‖x‖, or within this factor of it once this
# many calls have brought no progress.
_ROUNDING_RANGE, _PATIENCE = 32, 16
_LARGE = 1 << 18  # From this many samples, a pass to measure a residual is worth saving.
_LINEAR = 1e-3  # A map counts as linear while the free estimate of its residual is this good.
_PROMISE = 0.05  # Of the least residual so far. From 0.2 up, some Beltrami flows never converge.


@dataclass(frozen=True)
class Solution:
    """The outcome of an iteration.

    Attributes:
        value: The result, shaped like the starting point.
        steps: The number of times that the function was called.
        residuals: ‖fn(x) − x‖ at each call, of shape `(steps, N)`. An item that has stopped repeats
            its last residual.
        converged: A boolean tensor of shape `(N,)` that says which items converged.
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
    eps: float = 0.0
    """The precision that the map computes in."""

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, (*METHODS, "plain"))
        _checks.integer("k", self.k)
        _checks.integer("n", self.n, 0)
        _checks.number("tol", self.tol, zero=True)
        _checks.integer("max_steps", self.max_steps)
        if self.cycles is not None:
            _checks.integer("cycles", self.cycles)


def _reads_freely(x: Tensor) -> bool:
    return x.is_cpu


def _read(*tensors: Tensor) -> list[Tensor]:
    """In float64 on the CPU, with one wait for the device. The first has the widest type."""
    packet = torch.cat([x.flatten().to(tensors[0].dtype) for x in tensors]).cpu().double()
    parts = packet.split([x.numel() for x in tensors])
    return [part.view(x.shape) for part, x in zip(parts, tensors, strict=True)]


def _select(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    if (
        _reads_freely(mask)
        and not modes.under_transform()
        and len(choices := set(mask.tolist())) == 1
    ):
        return a if True in choices else b
    return torch.where(mask[:, None], a, b)


class _Progress:
    """Each item's residuals, its best iterate, and whether it has stopped."""

    def __init__(self, x: Tensor, tol: float, eps: float) -> None:
        self.best, self.tol, self.eps = x, tol, eps
        self.least = x.new_full((len(x),), math.inf)
        self.last_gain = torch.zeros_like(self.least)
        self.converged = self.stopped = self.least < 0
        self.residuals: list[Tensor] = []

    def _measure(self) -> None:
        """The residuals at which an item has converged: as a rule, and once it gains no more."""
        self.rounding = self.eps * torch.linalg.vector_norm(self.best, dim=1)
        # In half precision, even the last few roundings are worth their steps.
        floors = self.rounding * (0.25 if self.eps > HALF else 1), self.rounding * _ROUNDING_RANGE
        self.goals = [x.maximum(self.tol * self.residuals[0]).nan_to_num() for x in floors]

    def record(self, x: Tensor, residual: Tensor, on_trial: Tensor, measure: bool) -> None:
        """The size of the iterates changes slowly, so it is taken anew only with `measure`."""
        calls, going = len(self.residuals), ~self.stopped
        residual = residual.where(going, self.residuals[-1]) if calls else residual
        self.residuals.append(residual)
        better = (residual < self.least) & going
        self.best = _select(better, x, self.best)
        self.least = residual.where(better, self.least)
        self.last_gain = self.last_gain.masked_fill(better, calls)
        if measure:
            self._measure()
        goal = self.goals[0]
        if calls >= _PATIENCE:
            goal = goal.where(self.last_gain > calls - _PATIENCE, self.goals[1])
        self.converged = self.converged | ((self.least <= goal) & going)
        self.stopped = self.converged | ~(going & ((residual < math.inf) | on_trial))

    def is_far(self, calls: int) -> bool:
        """Whether no item would converge in that many more calls, at its latest rate."""
        before, now = self.residuals[-2:]
        return bool(((now * (now / before) ** calls > self.goals[0]) | self.stopped).all())

    def catch_up(self, iterates: list[Tensor], r: Tensor) -> None:
        """Record all but a cycle's first two residuals, which are the lengths of R's columns."""
        lengths = r.norm(dim=1).to(self.least.dtype)
        for j in range(2, len(iterates) - 1):
            # A column that is far shorter than the longest is lost in rounding, or stands for NaN.
            known = ((lengths[:, j] > 1e-4 * lengths.amax(1)) | self.stopped).all()
            residual = lengths[:, j] if known else distance(*iterates[j : j + 2])
            self.record(iterates[j], residual, self.stopped, measure=False)


class _Guard:
    """Decides which extrapolated points are tried, and which of those are kept.

    Far from the solution of a nonlinear map, a residual can be cut by stepping back along the
    path, and cycles then undo their own progress. So unless a map behaves linearly, a point
    must lie ahead, or promise much.
    """

    def __init__(self, progress: _Progress) -> None:
        self.progress = progress
        self.on_trial = self.nonlinear = self.sound = torch.zeros_like(progress.stopped)
        self.estimate = torch.zeros_like(progress.least)

    def propose(self, iterates: list[Tensor], r: Tensor, method: str, rounding: Tensor) -> Tensor:
        """The points to try in place of the last iterate."""
        x, found = iterates[-1], extrapolate(r, method, rounding / 4)
        weights, self.estimate, ahead = (
            y.to(x.dtype).to(x.device, non_blocking=x.is_cuda) for y in found
        )
        self.sound = (ahead > 0) | (self.estimate < _PROMISE * self.progress.least)
        usable = weights.isfinite().all(1) & ~self.progress.stopped
        self.on_trial = usable & (self.sound | ~self.nonlinear)
        return _select(self.on_trial, move(iterates, weights), x)

    def failed(self) -> Tensor:
        """The items that go back to their plain sequence, now that the residual is known."""
        before, residual = self.progress.residuals[-2:]
        tried, self.on_trial = self.on_trial, torch.zeros_like(self.on_trial)
        foreseen = (residual - self.estimate).abs() < _LINEAR * residual
        self.nonlinear = self.nonlinear | (tried & ~foreseen)
        return tried & ~((residual < before) & (self.sound | foreseen))


def iterate(fn: Map, x0: Tensor, first: list[Tensor], options: Options) -> Solution:
    """Iterate from `x0`. `first` holds fn(x0), and gives it up so that it can be freed."""
    batch, size = len(x0), math.prod(x0.shape[1:])

    def flat(x: Tensor) -> Tensor:
        return x.reshape(batch, size).to(_checks.working_dtype(x0.dtype))

    def shaped(x: Tensor) -> Tensor:
        return x.to(x0.dtype).reshape(x0.shape)

    x, fx = flat(x0), flat(first.pop())
    progress = _Progress(x, options.tol, options.eps)
    guard, fallback, length = _Guard(progress), None, options.n + options.k + 1
    iterates: list[Tensor] = []
    defers = False  # Whether this cycle's residuals are left until its end, where they are free.
    for calls in range(1, options.max_steps + 1):
        cycles, position = divmod(calls - 1, length)
        if not defers:
            progress.record(x, distance(x, fx), guard.on_trial, position == 0 or calls == 2)
        if fallback is not None:
            # A bad extrapolation costs one call: the item takes up its plain sequence again.
            failed = guard.failed()
            x = _select(failed, fallback[0], x)
            fx = _select(failed, fallback[1], fx)
            fallback = None
        if cycles == options.cycles or calls == options.max_steps:
            break
        if _reads_freely(x) and progress.stopped.all():
            break
        if options.method != "plain" and position >= options.n:
            iterates += [x] * (position == options.n)
            iterates.append(_select(progress.stopped, progress.best, fx))
        if len(iterates) == 3 and x.numel() >= _LARGE and _reads_freely(x):
            defers = calls + options.k <= options.max_steps and progress.is_far(options.k)
        x = iterates[-1] if iterates else _select(progress.stopped, progress.best, fx)
        if position == length - 1:
            r = factor(iterates) if iterates else progress.least
            if defers:
                progress.catch_up(iterates, r)
                defers = False
            r, rounding, stopped = _read(r, progress.rounding, progress.stopped)
            if stopped.all():
                break
            if iterates:
                x = guard.propose(iterates, r, options.method, rounding)
                fallback, iterates = iterates[-2:], []
        del fx
        fx = flat(fn(shaped(x)))

    done = cycles == options.cycles
    value = _select(progress.stopped, progress.best, fx) if done else progress.best
    residuals = torch.stack(progress.residuals)
    return Solution(shaped(copy_of(value)), len(residuals), residuals, progress.converged)


def has_diverged(solution: Solution) -> Tensor:
    return ~solution.residuals[-1].isfinite() & ~solution.converged


def warn_if_unfinished(
    solution: Solution, options: Options, subject: str, overflow: bool = True
) -> None:
    """Without `overflow`, items that met NaN or infinity get no warning."""
    diverged, converged = torch.stack([has_diverged(solution), solution.converged]).cpu()
    items = ~converged & ~diverged
    if overflow and diverged.any():
        items, cause = diverged, "met NaN or infinity"
    elif solution.steps == options.max_steps:
        cause = f"did not converge in max_steps={options.max_steps}"
    elif options.cycles is None:
        cause = "stalled in half precision, perhaps far from the solution (use float32),"
    else:
        return
    if items.any():
        text = f"{subject} {cause} for items {items.nonzero()[:, 0].tolist()}"
        _checks.warn(f"{text}; using the best iterate", RuntimeWarning)
