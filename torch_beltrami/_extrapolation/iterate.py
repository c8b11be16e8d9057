"""The guarded iteration. Items of a batch move in step, but each decides for itself.

The CPU's calls are judged one by one. Another device is read once in a cycle, and so may take a few
steps too many.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._kernels.pytorch.memory import copy_of
from .cycle import METHODS, Array, distance, factor, summarise
from .progress import Call, Guard, Progress, upload

Map = Callable[[Tensor], Tensor]

_LARGE = 1 << 18  # From this many samples, a pass to measure a residual is worth saving.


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
    backend: str = "auto"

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


def _read(*tensors: Tensor) -> list[Array]:
    """In float64 on the host, with one wait for the device."""
    packet = np.array(torch.cat([x.flatten() for x in tensors]).tolist())
    parts = np.split(packet, np.cumsum([x.numel() for x in tensors[:-1]], dtype=int))
    return [part.reshape(x.shape) for part, x in zip(parts, tensors, strict=True)]


def _judge(progress: Progress, calls: list[Call], cycle: list[Tensor], backend: str) -> Any:
    """Record the calls. Given the iterates of a whole cycle, it returns their `factor`.

    The residuals of a cycle's calls are the lengths of its differences, and so cost nothing.
    """
    columns = range(len(cycle) - 1 - len(calls), len(cycle) - 1)
    free = [j >= 0 and call.trial is None for j, call in zip(columns, calls, strict=True)]
    figures = [
        distance(call.x, call.fx, backend) if call.trial is None else call.trial
        for call, is_free in zip(calls, free, strict=True)
        if not is_free
    ]
    count, sized = len(figures), [call.typical for call in calls if call.typical is not None]
    figures += [torch.linalg.vector_norm(x, dim=1) for x in sized]
    found = _read(*[summarise(cycle, backend) for _ in cycle[:1]], *figures)
    r, lengths = factor(found.pop(0)) if cycle else (None, found[0])
    measured = iter(found)
    residuals = [lengths[:, j] if x else next(measured) for j, x in zip(columns, free, strict=True)]
    progress.record(calls, residuals, found[count:])
    calls.clear()
    return r


def iterate(fn: Map, x0: Tensor, first: list[Tensor], options: Options) -> Solution:
    """Iterate from `x0`. `first` holds fn(x0), and gives it up so that it can be freed."""
    batch, size, backend = len(x0), math.prod(x0.shape[1:]), options.backend

    def flat(x: Tensor) -> Tensor:
        return x.reshape(batch, size).to(_checks.working_dtype(x0.dtype))

    def shaped(x: Tensor) -> Tensor:
        return x.to(x0.dtype).reshape(x0.shape)

    x, fx = flat(x0), flat(first.pop())
    progress = Progress(x, options.tol, options.eps)
    guard, length = Guard(progress), options.n + options.k + 1
    iterates: list[Tensor] = []
    pending: list[Call] = []
    defers = False  # Whether this cycle's residuals are left until its end, where they are free.
    for calls in range(1, options.max_steps + 1):
        cycles, position = divmod(calls - 1, length)
        trial = distance(x, fx, backend) if guard.is_trying else None
        typical = x if calls <= 2 else progress.best if position == 0 else None
        pending.append(Call(x, fx, trial, typical))
        if trial is not None:
            x, fx = guard.verdict(x, fx, trial)
        if options.method != "plain" and position == options.n:
            iterates = [x]
        is_last = cycles == options.cycles or calls == options.max_steps
        is_full = not iterates and len(pending) > options.k
        if is_last or is_full or (_reads_freely(x) and not defers):
            _judge(progress, pending, [], backend)
            fx = progress.held(fx)
            if is_last or progress.stopped.all():
                break
        x = fx
        iterates += [x] * bool(iterates)
        if len(iterates) == 2 + (cycles == 0) and x.numel() >= _LARGE and _reads_freely(x):
            defers = progress.is_far(options.k + (cycles > 0), length - 1 if cycles else 0)
        if iterates and position == length - 1:
            r, defers = _judge(progress, pending, iterates, backend), False
            if progress.stopped.all():
                break
            x, iterates = progress.held(guard.propose(iterates, r, options.method, backend)), []
        del fx
        fx = flat(fn(shaped(x)))

    value = fx if cycles == options.cycles else progress.best
    residuals, converged = upload(np.stack(progress.residuals), x), upload(progress.converged, x)
    return Solution(shaped(copy_of(value)), len(residuals), residuals, converged)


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
