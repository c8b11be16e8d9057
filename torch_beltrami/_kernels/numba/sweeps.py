"""Running the sweeps of a formula."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from ..compiler.plan import Sweep
from . import threads
from .arrays import as_array
from .jit import kernel, routine
from .rows import row_scratch, solve_rows
from .simd import FLUSH_DENORMALS, LANES, Planes, peek, poke, shift, swap_float_mode, view
from .thomas import (
    ON_FACES,
    ON_SAMPLES,
    Bands,
    column_scratch,
    eliminate,
    substitute,
)
from .tridiagonal import strip_width

_Arrays = tuple[np.ndarray, ...]
"""rhs, weights, gain, base and out, each as (N, C, P, n, Q), to be solved along axis 3."""


@routine
def _gains(gain: np.ndarray, image: int, at: int, pitch: int, spare: Planes, count: int) -> Planes:
    """An image's gains from sample `at` on. A single one fills a row that stands for all."""
    each = gain.size // len(gain)
    start = min(image, len(gain) - 1) * each
    if each > 1:
        return view(gain, start + at, pitch, 0)
    for x in range(count):
        poke(spare, 0, x, peek(view(gain, start, 0, 0), 0, 0))
    return spare


@kernel
def _along_rows(
    arrays: _Arrays, form: int, factor: float, scratch: np.ndarray, first: int, last: int
) -> None:
    rhs, weights, gain, _, out = arrays
    _, channels, rows, n, _ = rhs.shape
    groups, spare = (rows + LANES - 1) // LANES, view(scratch, row_scratch(n), 0, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        image, y = task // groups, task % groups * LANES
        own, start = view(weights, (image * rows + y) * n, n, 0), (image * channels * rows + y) * n
        bands = Bands(_gains(gain, image, y * n, n, spare, n), own, own, form, factor)
        source, result = view(rhs, start, n, rows * n), view(out, start, n, rows * n)
        soon = result, shift(source, LANES, 0)
        solve_rows(bands, source, result, soon, scratch, (channels, (0, min(LANES, rows - y)), n))
    swap_float_mode(mode)


@kernel
def _along_columns(
    arrays: _Arrays,
    form: int,
    numbers: tuple[float, float],
    strip: int,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    (rhs, weights, gain, base, out), (factor, share) = arrays, numbers
    _, channels, slices, n, w = rhs.shape
    strips, stride = (w + strip - 1) // strip, slices * n * w
    spare = view(scratch, column_scratch(strip), 0, 0)
    ratio = view(scratch, column_scratch(strip) + strip, strip, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        image, at = (
            task // (strips * slices),
            task // strips % slices * n * w + task % strips * strip,
        )
        own, start = view(weights, image * stride + at, w, 0), image * channels * stride + at
        bands = Bands(_gains(gain, image, at, w, spare, strip), own, own, form, factor)
        result, size = view(out, start, w, stride), (channels, n, min(strip, w - at % w))
        eliminate(bands, view(rhs, start, w, stride), result, ratio, scratch, size)
        substitute(result, ratio, view(base, start, w, stride), share if base.size else 0.0, size)
    swap_float_mode(mode)


def suits(u: Tensor) -> bool:
    return True


def run_sweep(sweep: Sweep) -> None:
    shape, axis = sweep.rhs.shape, sweep.axis
    before, n, after = math.prod(shape[2:axis]), shape[axis], math.prod(shape[axis:][1:])
    rhs, weights, out = (
        as_array(x).reshape(len(x), -1, before, n, after)
        for x in (sweep.rhs, sweep.weights, sweep.out)
    )
    gain = np.ones(1, rhs.dtype) if sweep.gain is None else as_array(sweep.gain)
    base = rhs[:0] if sweep.base is None else as_array(sweep.base).reshape(rhs.shape)
    arrays = (rhs, weights, gain.reshape(len(gain), 1, 1, 1, -1), base, out)
    form, count = ON_FACES if sweep.on_faces else ON_SAMPLES, threads.thread_count(rhs.size)
    if axis == -1:
        assert sweep.base is None
        work, size = partial(_along_rows, arrays, form, sweep.factor), row_scratch(n) + n
        tasks = -(-before // LANES)
    else:
        strip = strip_width(after, 1 if len(rhs) * before >= count else count)
        work = partial(_along_columns, arrays, form, (sweep.factor, sweep.share), strip)
        size, tasks = column_scratch(strip) + (n + 1) * strip, before * -(-after // strip)
    threads.share(
        lambda *span: work(threads.scratch(size, rhs.dtype), *span), len(rhs) * tasks, count
    )
