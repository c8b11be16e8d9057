"""What an iteration has reached, and which extrapolated points it tries.

The decisions are small tensors on the CPU, so they cost a GPU no launch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .cycle import extrapolate, move

HALF = 1e-4
"""The half types have a machine epsilon above this."""

# Rounding is taken as reached at a residual of ε‖x‖, or within this factor of it once this
# many calls have brought no progress.
_ROUNDING_RANGE, _PATIENCE = 32, 16
_LINEAR = 1e-3  # A map counts as linear while the free estimate of its residual is this good.
_PROMISE = 0.05  # Of the least residual so far. From 0.2 up, some Beltrami flows never converge.


class Call(NamedTuple):
    x: Tensor
    fx: Tensor
    trial: Tensor | None
    """The residual, if `x` was extrapolated."""
    typical: Tensor | None
    """An iterate whose length to measure. That changes slowly, so only some calls have one."""


def _upload(x: Tensor, like: Tensor) -> Tensor:
    return x.to(like.device, non_blocking=like.is_cuda)


def _select(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """A mask on the CPU that is the same for all items needs no pass over them."""
    if mask.is_cpu and (mask.all() or not mask.any()):
        return a if mask.all() else b
    return torch.where(_upload(mask, a)[:, None], a, b)


class Progress:
    """Each item's residuals, its best iterate, and whether it has stopped."""

    def __init__(self, x: Tensor, tol: float, eps: float) -> None:
        self.best, self.tol, self.eps = x, tol, eps
        self.least = torch.full((len(x),), math.inf, dtype=x.dtype, device="cpu")
        self.size = self.last_gain = torch.zeros_like(self.least)
        self.converged = self.stopped = self.on_trial = self.least < 0
        self.residuals: list[Tensor] = []

    def record(
        self, calls: Sequence[Call], residuals: Sequence[Tensor], sizes: Sequence[Tensor]
    ) -> None:
        """`sizes` has the length of each `typical` iterate."""
        winners, own = torch.full_like(self.least, -1), iter(sizes)
        for i, (call, residual) in enumerate(zip(calls, residuals, strict=True)):
            better = self._improves(residual.to(self.least.dtype))
            winners = winners.masked_fill(better, i)
            if call.typical is not None:
                size = next(own).to(self.least.dtype)
                self.size = size.where(better, self.size) if call.typical is call.x else size
                self._set_goals(self.size)
            self._decide(self.on_trial & (call.trial is not None))
        for i, call in enumerate(calls):
            self.best = _select(winners == i, call.x, self.best)

    def _improves(self, residual: Tensor) -> Tensor:
        calls, going = len(self.residuals), ~self.stopped
        self.residuals.append(residual.where(going, self.residuals[-1]) if calls else residual)
        better = (residual < self.least) & going
        self.least = residual.where(better, self.least)
        self.last_gain = self.last_gain.masked_fill(better, calls)
        return better

    def _set_goals(self, size: Tensor) -> None:
        """The residuals at which an item has converged: as a rule, and once it gains no more."""
        self.rounding = self.eps * size
        # In half precision, even the last few roundings are worth their steps.
        floors = self.rounding * (0.25 if self.eps > HALF else 1), self.rounding * _ROUNDING_RANGE
        self.goals = [x.maximum(self.tol * self.residuals[0]).nan_to_num() for x in floors]

    def _decide(self, on_trial: Tensor) -> None:
        calls, going, goal = len(self.residuals) - 1, ~self.stopped, self.goals[0]
        if calls >= _PATIENCE:
            goal = goal.where(self.last_gain > calls - _PATIENCE, self.goals[1])
        self.converged = self.converged | ((self.least <= goal) & going)
        self.stopped = self.converged | ~(going & ((self.residuals[-1] < math.inf) | on_trial))

    def held(self, x: Tensor) -> Tensor:
        """With the items that have stopped at their best."""
        return _select(self.stopped, self.best, x)

    def is_far(self, calls: int, ago: int) -> bool:
        """Whether no item would converge in that many more calls, at its rate some calls `ago`."""
        rate = self.residuals[-1 - ago] / self.residuals[-2 - ago]
        return bool(((self.residuals[-1] * rate**calls > self.goals[0]) | self.stopped).all())


class Guard:
    """Decides which extrapolated points are tried, and which of those are kept.

    Far from the solution of a nonlinear map, a residual can be cut by stepping back along the
    path, and cycles then undo their own progress. So unless a map behaves linearly, a point
    must lie ahead, or promise much.
    """

    def __init__(self, progress: Progress) -> None:
        self.progress, self.nonlinear = progress, progress.stopped
        self.estimate, self.tried_at = progress.least, 0
        self.fallback: list[Tensor] = []

    @property
    def is_trying(self) -> bool:
        return bool(self.fallback)

    def propose(self, iterates: list[Tensor], r: Tensor, method: str, backend: str) -> Tensor:
        """The points to try in place of the last iterate."""
        progress, x = self.progress, iterates[-1]
        last = progress.residuals[self.tried_at]
        foreseen = (last - self.estimate).abs() < _LINEAR * last
        self.nonlinear = self.nonlinear | (progress.on_trial & ~foreseen)

        weights, estimate, ahead = extrapolate(r, method, progress.rounding.double() / 4)
        weights, self.estimate = weights.to(x.dtype), estimate.to(x.dtype)
        sound = ahead | (self.estimate < _PROMISE * progress.least)
        usable = weights.isfinite().all(1) & ~progress.stopped
        progress.on_trial = tried = usable & (sound | ~self.nonlinear)
        if not tried.any():
            return x
        # A point is kept if its residual is lower than the last, and is sound or was foreseen.
        low = torch.where(sound, -1, self.estimate / (1 + _LINEAR))
        high = torch.where(sound, math.inf, self.estimate / (1 - _LINEAR))
        limits = torch.stack([tried.to(x.dtype), low, high.minimum(progress.residuals[-1])])
        self.limits, weights = _upload(torch.cat([limits, weights.T]), x).tensor_split([3])
        self.fallback, self.tried_at = iterates[-2:], len(progress.residuals)
        return _select(tried, move(iterates, weights, backend), x)

    def verdict(self, x: Tensor, fx: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """A bad point costs one call: its item takes up the plain sequence again, on the device."""
        (tried, low, high), (before, after), self.fallback = self.limits, self.fallback, []
        kept = ((low < residual) & (residual < high)) | (tried == 0)
        return _select(kept, x, before), _select(kept, fx, after)
