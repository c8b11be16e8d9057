"""What an iteration has reached, and which extrapolated points it tries.

The decisions are small arrays on the host, so they cost a GPU no launch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cycle import Array, extrapolate, move

HALF = 1e-4
"""The half types have a machine epsilon above this."""

# Rounding is taken as reached at a residual of ε‖x‖, or within this factor of it once this
# many calls have brought no progress.
_ROUNDING_RANGE, _PATIENCE = 32, 16
_LINEAR = 1e-3  # A map counts as linear while the free estimate of its residual is this good.
_PROMISE = 0.05  # Of the least residual so far. From 0.2 up, some Beltrami flows never converge.

_quietly = np.errstate(all="ignore")  # An item that meets NaN or infinity is reported at the end.


class Call(NamedTuple):
    x: Tensor
    fx: Tensor
    trial: Tensor | None
    """The residual, if `x` was extrapolated."""
    typical: Tensor | None
    """An iterate whose length to measure. That changes slowly, so only some calls have one."""


def upload(x: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(x).to(like.device, non_blocking=like.is_cuda)


def _select(mask: Array, a: Tensor, b: Tensor) -> Tensor:
    """A mask that is the same for all items needs no pass over them."""
    if mask.all() or not mask.any():
        return a if mask.all() else b
    return torch.where(upload(mask, a)[:, None], a, b)


class Progress:
    """Each item's residuals, its best iterate, and whether it has stopped."""

    def __init__(self, x: Tensor, tol: float, eps: float) -> None:
        self.best, self.tol, self.eps = x, tol, eps
        self.least = np.full(len(x), math.inf, f"f{x.itemsize}")
        self.size = self.last_gain = np.zeros(len(x))
        self.converged = self.stopped = self.on_trial = np.zeros(len(x), bool)
        self.residuals: list[Array] = []

    @_quietly
    def record(
        self, calls: Sequence[Call], residuals: Sequence[Array], sizes: Sequence[Array]
    ) -> None:
        """`sizes` has the length of each `typical` iterate."""
        gains, own = [], iter(sizes)
        for call, residual in zip(calls, residuals, strict=True):
            gains.append(better := self._improves(residual.astype(self.least.dtype)))
            if call.typical is not None:
                self.size = np.where(better | (call.typical is not call.x), next(own), self.size)
                self._set_goals()
            self._decide(self.on_trial & (call.trial is not None))
        later = np.zeros_like(self.stopped)
        for call, better in zip(calls[::-1], gains[::-1], strict=True):
            self.best, later = _select(better & ~later, call.x, self.best), later | better

    def _improves(self, residual: Array) -> Array:
        calls, going = len(self.residuals), ~self.stopped
        self.residuals.append(np.where(going, residual, self.residuals[-1]) if calls else residual)
        better = (residual < self.least) & going
        self.least = np.where(better, residual, self.least)
        self.last_gain = np.where(better, calls, self.last_gain)
        return better

    def _set_goals(self) -> None:
        """The residuals at which an item has converged: as a rule, and once it gains no more."""
        self.rounding = self.eps * self.size
        # In half precision, even the last few roundings are worth their steps.
        floors = self.rounding * (0.25 if self.eps > HALF else 1), self.rounding * _ROUNDING_RANGE
        self.goals = np.nan_to_num(np.maximum(floors, self.tol * self.residuals[0]))

    def _decide(self, on_trial: Array) -> None:
        calls, going = len(self.residuals) - 1, ~self.stopped
        goal = np.where(self.last_gain > calls - _PATIENCE, *self.goals)
        self.converged = self.converged | ((self.least <= goal) & going)
        self.stopped = self.converged | ~(going & ((self.residuals[-1] < math.inf) | on_trial))

    def held(self, x: Tensor) -> Tensor:
        """With the items that have stopped at their best."""
        return _select(self.stopped, self.best, x)

    @_quietly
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

    @_quietly
    def propose(self, iterates: list[Tensor], r: Array, method: str, backend: str) -> Tensor:
        """The points to try in place of the last iterate."""
        progress, x = self.progress, iterates[-1]
        last = progress.residuals[self.tried_at]
        foreseen = abs(last - self.estimate) < _LINEAR * last
        self.nonlinear = self.nonlinear | (progress.on_trial & ~foreseen)

        weights, self.estimate, ahead = extrapolate(r, method, progress.rounding / 4)
        weights = weights.astype(last.dtype)
        sound = ahead | (self.estimate < _PROMISE * progress.least)
        usable = np.isfinite(weights).all(1) & ~progress.stopped
        progress.on_trial = tried = usable & (sound | ~self.nonlinear)
        if not tried.any():
            return x
        # A point is kept if its residual is lower than the last, and is sound or was foreseen.
        low = np.where(sound, -1, self.estimate / (1 + _LINEAR))
        high = np.where(sound, math.inf, self.estimate / (1 - _LINEAR))
        rows = [tried, low, np.minimum(high, progress.residuals[-1]), *weights.T]
        self.limits, moves = upload(np.array(rows, last.dtype), x).tensor_split([3])
        self.fallback, self.tried_at = iterates[-2:], len(progress.residuals)
        return _select(tried, move(iterates, moves, backend), x)

    def verdict(self, x: Tensor, fx: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """A bad point costs one call: its item takes up the plain sequence again, on the device."""
        (tried, low, high), (before, after), self.fallback = self.limits, self.fallback, []
        kept = ((low < residual) & (residual < high)) | (tried == 0)
        if kept.is_cpu and len(alike := set(kept.tolist())) == 1:
            return (x, fx) if alike.pop() else (before, after)
        return x.where(kept[:, None], before), fx.where(kept[:, None], after)
