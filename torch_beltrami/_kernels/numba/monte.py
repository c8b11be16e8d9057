"""The fused MONTE iteration, which alternates between two images of memory."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import threads
from .arrays import as_array, empty_like
from .jit import inline, kernel, routine
from .simd import LANES, Planes, Vector, absolute, exp, log, peek, poke, splat, sqrt, view
from .stencils import Direction, X, Y, changes, spread

PM, TV = range(2)


class MonteSettings(NamedTuple):
    model: int
    power: float
    eps: float
    contrast: float


# A row is copied to scratch with its eight neighbours, as three slices of three rows.
_CENTRE, _Z = 4, (3, 0)


@inline
def _conductance(square: Vector, settings: MonteSettings) -> Vector:
    if settings.model == PM:
        return 1.0 / (1.0 + square * settings.contrast**-2)
    square += settings.eps**2
    return 1.0 / sqrt(square) if settings.power == 1 else exp(-0.5 * settings.power * log(square))


@routine
def _axis_terms(
    u: Planes, x: int, axis: int, scales: tuple[float, ...], ndim: int, settings: MonteSettings
) -> tuple[Vector, Vector]:
    """One axis's share of −Su and of the centre weight."""
    directions: tuple[Direction, ...] = (X, Y, _Z)
    d = directions[axis]
    before, after = changes(u, _CENTRE, x, d)
    low, high = before * before * scales[axis], after * after * scales[axis]
    for other in range(ndim):
        if other != axis:
            e = directions[other]
            own = spread(u, _CENTRE, x, e)
            back = own + spread(u, _CENTRE - d[0], x - d[1], e)
            forth = own + spread(u, _CENTRE + d[0], x + d[1], e)
            low += back * back * (scales[other] / 16)
            high += forth * forth * (scales[other] / 16)
    low, high = _conductance(low, settings), _conductance(high, settings)
    scale = splat(u, scales[axis])
    if settings.model not in (PM, TV):
        scale = 2.0 * scale / (low + high)
    return scale * (low * before + high * after), scale * (low + high)


@routine
def _fetch(source: np.ndarray, row: int, ndim: int, out: Planes) -> None:
    _, _, depth, height, width = source.shape
    z, y = row // height % depth, row % height
    for dz in range(2 - ndim, ndim - 1):
        for dy in range(-1, 2):
            near = (
                (min(max(z + dz, 0), depth - 1) - z) * height + min(max(y + dy, 0), height - 1) - y
            )
            values, i = view(source, (row + near) * width, 0, 0), _CENTRE + 3 * dz + dy
            for x in range(0, width, LANES):
                out[i, x] = values[0, x, width - x]
            poke(out, i, -1, peek(values, 0, 0))
            poke(out, i, width, peek(values, 0, width - 1))


@kernel
def _step_rows(
    arrays: tuple[np.ndarray, ...],
    active: np.ndarray,
    largest: np.ndarray,
    constants: tuple[float, tuple[float, ...], int, MonteSettings],
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Step rows of `source` into `out`, and note the largest change of each."""
    (source, noisy, out), (eta, scales, ndim, settings) = arrays, constants
    width = source.shape[4]
    u = view(scratch, LANES, width + 2 * LANES, 0)
    for row in range(first, last):
        start = row * width
        before, target = view(source, start, 0, 0), view(noisy, start, 0, 0)
        after, moving = view(out, start, 0, 0), active[start // (source.size // len(source))]
        _fetch(source, row, ndim, u)
        for x in range(0, width, LANES):
            pull = centre = splat(u, 0.0)
            value = u[_CENTRE, x]
            if moving:
                for axis in range(ndim):
                    flow, weight = _axis_terms(u, x, axis, scales, ndim, settings)
                    pull, centre = pull + flow, centre + weight
                error = target[0, x, width - x] - value
                rate = eta * absolute(error) * absolute(pull)
                value += (pull + rate * error) / (centre + rate)
            after[0, x, width - x] = value
        worst = 0.0
        for x in range(width):
            change = abs(peek(after, 0, x) - peek(before, 0, x))
            worst = change if change > worst or change != change else worst
        largest[row] = worst


def monte_steps(
    u: Tensor,
    noisy: Tensor,
    active: Tensor,
    eta: float,
    settings: MonteSettings,
    spacing: Sequence[float],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each step's result, valid until the next but one, and each image's largest change."""
    shape = (*u.shape[:2], *(1,) * (3 - len(spacing)), *u.shape[2:])
    scales = tuple(1 / h**2 for h in (*reversed(spacing), 1.0)[:3])
    constants = (eta, scales, len(spacing), settings)
    source, target = (as_array(x).reshape(shape) for x in (u, noisy))
    largest = u.new_empty(len(u), shape[1] * shape[2] * shape[3])

    def work(arrays: tuple[np.ndarray, ...], first: int, last: int) -> None:
        scratch = threads.scratch(9 * (shape[4] + 2 * LANES) + LANES, source.dtype)
        rows = as_array(largest).ravel()
        _step_rows(arrays, as_array(active), rows, constants, scratch, first, last)

    for result in cycle([empty_like(u), empty_like(u)]):
        out = as_array(result).reshape(shape)
        count = threads.thread_count(u.numel())
        threads.share(partial(work, (source, target, out)), largest.numel(), count)
        source = out
        yield result, torch.amax(largest, 1)


def monte_step(
    u: Tensor,
    noisy: Tensor,
    eta: Tensor,
    model: str,
    constants: Sequence[float],
    spacing: Sequence[float],
) -> Tensor:
    settings = MonteSettings(("pm", "tv", "itv", "ccad").index(model), *constants)
    return next(
        monte_steps(u, noisy, torch.ones(len(u), dtype=torch.bool), eta.item(), settings, spacing)
    )[0]
