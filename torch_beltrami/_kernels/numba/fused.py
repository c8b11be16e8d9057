"""The fused 2-D step: its memory, and how its passes are shared out among threads."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..layout import as_map, filled, summed
from ..settings import AOS, EXPLICIT, LOD, Settings, make_settings
from . import backward, forward, threads, twisted
from .arrays import allocate, as_array, temporary
from .forward import Passes
from .metric_adjoint import sums_scratch
from .rows import row_scratch
from .simd import LANES
from .surface import Inputs, surface_planes
from .thomas import column_scratch
from .tridiagonal import strip_width
from .window import window_layout

_WINDOW_SAMPLES = 1 << 13  # Per plane, so that a window stays in the second-level cache.


def _inputs(tensors: Sequence[Any]) -> Inputs:
    u, maps = as_array(tensors[0]), (as_array(as_map(x, tensors[0])) for x in tensors[3:])
    return Inputs(u, *(u[:, :0] if x is None else as_array(x) for x in tensors[1:3]), *maps)


def _band_rows(width: int) -> int:
    return max(1, _WINDOW_SAMPLES // (width * LANES)) * LANES


def _band_stage(
    kernel: partial[None], inputs: Inputs, halo: int, spare: int, halves: bool = False
) -> threads.Stage:
    """A task is one band or, with `halves`, all bands of half an image."""
    height, width = inputs.u.shape[2:]
    rows = _band_rows(width)
    rows = height if height <= rows + 2 * halo else rows
    _, stride = window_layout(rows, halo, width)
    size = row_scratch(width) + sums_scratch(width) + (surface_planes(inputs) + spare) * stride
    bands = twisted.bands_per_half(height, rows) if halves else 1

    def work(first: int, last: int) -> None:
        kernel(rows, threads.scratch(size, inputs.u.dtype), first * bands, last * bands)

    return threads.Stage(work, 2 if halves else -(-height // rows))


def _solve_stages(
    inputs: Inputs, settings: Settings, passes: Passes, grad: np.ndarray, base: np.ndarray
) -> list[threads.Stage]:
    batch, channels, _, width = inputs.u.shape
    halves = passes.bands.shape[1] == 1
    fronts = twisted.new_fronts(passes.down) if halves else None
    crossed = settings.scheme if settings.scheme in (LOD, AOS) else None
    rows = partial(forward.row_pass, inputs, settings, passes, grad, fronts, crossed)
    spare = forward.spare_planes(channels)
    stages = [_band_stage(rows, inputs, forward.HALO, spare, halves)]
    strip = strip_width(width, -(-threads.thread_count(inputs.u.size) // batch))

    def columns(first: int, last: int) -> None:
        scratch = threads.scratch(column_scratch(strip), base.dtype)
        forward.column_pass(passes, base, strip, scratch, first, last)

    def retreat(first: int, last: int) -> None:
        assert fronts is not None
        scratch = threads.scratch(fronts[0, 0].size, base.dtype)
        twisted.retreat((fronts, passes.bands, passes.down, base), scratch, first, last)

    if halves:
        stages.append(threads.Stage(retreat, 2))
    elif settings.scheme != EXPLICIT:
        stages.append(threads.Stage(columns, -(-width // strip)))
    return stages


def _is_twisted(u: np.ndarray, settings: Settings) -> bool:
    """Whether the halves of the images keep all threads busy."""
    even = threads.divides_evenly(2 * len(u), threads.thread_count(u.size))
    return even and settings.scheme != EXPLICIT and u.shape[2] >= 2 * LANES


def _temporary(u: np.ndarray, channels: int) -> np.ndarray:
    return temporary((len(u), channels, *u.shape[2:]), u.dtype)


def _passes(settings: Settings, across: np.ndarray, down: np.ndarray) -> Passes:
    return Passes(across, down, _temporary(across, 1 if _is_twisted(across, settings) else 2))


def step(*args: Any) -> Tensor:
    return robust_step(*args, 0.0)


def robust_step(*args: Any) -> Tensor:
    """One step from (u, target, guide, beta, lam, dt, scheme, stencil, spacing, eps)."""
    if len(args[8]) == 3:
        return NotImplemented
    settings = make_settings(args[0].dtype, False, *args[6:])
    inputs, out = _inputs(args[:6]), allocate(args[0])
    u, down = inputs.u, as_array(out)
    across = _temporary(u, u.shape[1]) if settings.scheme == AOS else down
    passes = _passes(settings, across, down)
    stages = _solve_stages(inputs, settings, passes, u[:0], across if settings.scheme == AOS else u)
    threads.run(stages, len(u), threads.thread_count(u.size))
    return out


def step_backward(grad: Tensor, *args: Any) -> list[Tensor | None]:
    if len(args[8]) == 3:
        return NotImplemented
    settings = make_settings(grad.dtype, True, *args[6:])
    inputs, incoming = _inputs(args[:6]), as_array(grad)
    u = inputs.u
    batch, channels, height, _ = u.shape
    grads = [allocate(tensor) for tensor in filled(args[:3])]
    grads += [allocate(grad, (batch, 1, height, p.shape[3])) for p in inputs[3:]]
    across, down = _temporary(u, channels), _temporary(u, 2 * channels)
    passes = _passes(settings, across, down)
    stages = _solve_stages(inputs, settings, passes, incoming, u[:0])
    outputs = Inputs(*map(as_array, grads))
    last = partial(backward.gradient_pass, inputs, settings, passes, incoming, outputs)
    stages.append(_band_stage(last, inputs, backward.HALO, backward.spare_planes(channels)))
    threads.run(stages, batch, threads.thread_count(u.size))
    return summed(grads, args[:6])
