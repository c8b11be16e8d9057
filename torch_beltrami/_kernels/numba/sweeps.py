"""Running the sweeps of a formula."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler.runner import Launch, Sweep
from .arrays import Addresses, addresses, planes_at
from .jit import routine
from .parallel import parallel
from .rows import row_scratch, solve_rows
from .runtime import threads
from .simd import (
    FLUSH_DENORMALS,
    LANES,
    Planes,
    peek,
    plane,
    poke,
    shift,
    swap_float_mode,
    view,
    with_pitch,
)
from .thomas import (
    ON_FACES,
    ON_SAMPLES,
    Bands,
    column_scratch,
    eliminate,
    substitute,
)
from .tridiagonal import strip_width

_FEW_SIGNALS = 4  # Up to this many are faster one by one than in the lanes of a vector.
_HUGE = 1e100


class _Lines(NamedTuple):
    """How a tensor is cut into (blocks, channels, lines, n) for a solve along its last axis.

    A block is an image, and its lines are the rows. Signals are one block, and each is a line.
    """

    lines: int
    channels: int
    n: int
    pitch: int
    """From one line to the next."""
    stride: int
    """From one channel to the next."""
    each: int
    """The number of gains of a block: one, or one for each sample."""
    apart: int
    """From the gains of one block to those of the next."""


@routine
def _gains(gain: Planes, varies: bool, at: int, pitch: int, spare: Planes, count: int) -> Planes:
    """An image's gains from sample `at` on. A single one fills a row that stands for all."""
    if varies:
        return with_pitch(shift(gain, 0, at), pitch)
    for x in range(count):
        poke(spare, 0, x, peek(gain, 0, 0))
    return spare


@parallel
def _along_rows(
    tensors: Addresses,
    shape: _Lines,
    form: int,
    numbers: tuple[float, float],
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    (rows, channels, n, pitch, stride, each, apart), (factor, share) = shape, numbers
    groups, spare = (rows + LANES - 1) // LANES, view(scratch, row_scratch(n), 0, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        block, y = task // groups, task % groups * LANES
        start, count = block * channels * rows * n + y * pitch, min(LANES, rows - y)
        source = planes_at(tensors[0], scratch, start, pitch, stride)
        base = planes_at(tensors[3], scratch, start, pitch, stride)
        result = planes_at(tensors[4], scratch, start, pitch, stride)
        own = planes_at(tensors[1], scratch, (block * rows + y) * n, n, 0)
        gain = planes_at(tensors[2], scratch, block * apart, 0, 0)
        bands = Bands(_gains(gain, each > 1, y * n, n, spare, n), own, own, form, factor)
        to_prefetch = base if share != 0 else result, shift(source, LANES, 0)
        solve_rows(bands, source, result, to_prefetch, scratch, (channels, (0, count), n))
        for line in range(count * channels if share != 0 else 0):
            i, c = line // channels, line % channels
            for x in range(0, n, LANES):
                value = plane(base, c)[i, x, n - x] + plane(result, c)[i, x, n - x]
                plane(result, c)[i, x, n - x] = share * value
    swap_float_mode(mode)


@parallel
def _along_signals(
    tensors: Addresses,
    shape: _Lines,
    form: int,
    numbers: tuple[float, float],
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """One signal at a time, for when there are too few to fill the lanes.

    The pivots' carry is kept as the fraction p/q, so that no row waits for a division.
    """
    (_, channels, n, _, _, each, apart), (factor, share) = shape, numbers
    ratios = view(scratch, 0, 0, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for signal in range(first, last):
        start = signal * channels * n
        source = planes_at(tensors[0], scratch, start, n, 0)
        weights = planes_at(tensors[1], scratch, signal * n, 0, 0)
        gains = planes_at(tensors[2], scratch, signal * apart, 0, 0)
        base = planes_at(tensors[3], scratch, start, n, 0)
        result = planes_at(tensors[4], scratch, start, n, 0)
        p, q, before = 1.0, 1.0, 0.0
        for x in range(n):
            gain, after = factor * peek(gains, 0, x if each > 1 else 0), 0.0
            if x < n - 1:
                after = peek(weights, 0, x) + (peek(weights, 0, x + 1) if form == ON_SAMPLES else 0)
            p = q + gain * before * p
            grown = p + gain * after * q
            inverse, q = q / grown, grown
            if q > _HUGE:
                p, q = p / q, 1.0
            poke(ratios, 0, x, gain * after * inverse)
            for c in range(channels):
                left = gain * before * inverse * peek(result, c, x - 1) if x else 0.0
                poke(result, c, x, peek(source, c, x) * inverse + left)
            before = after
        for x in range(n - 1, -1, -1):
            for c in range(channels):
                value = peek(result, c, x)
                if x:
                    poke(result, c, x - 1, peek(result, c, x - 1) + peek(ratios, 0, x - 1) * value)
                if share != 0:
                    poke(result, c, x, share * (peek(base, c, x) + value))
    swap_float_mode(mode)


@parallel
def _along_columns(
    tensors: Addresses,
    shape: tuple[int, ...],
    form: int,
    numbers: tuple[float, float],
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    (channels, slices, n, w, strip, each, apart), (factor, share) = shape, numbers
    strips, stride = (w + strip - 1) // strip, slices * n * w
    spare = view(scratch, column_scratch(strip), 0, 0)
    ratio = view(scratch, column_scratch(strip) + strip, strip, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        image = task // (strips * slices)
        at = task // strips % slices * n * w + task % strips * strip
        start = image * channels * stride + at
        source = planes_at(tensors[0], scratch, start, w, stride)
        base = planes_at(tensors[3], scratch, start, w, stride)
        result = planes_at(tensors[4], scratch, start, w, stride)
        own = planes_at(tensors[1], scratch, image * stride + at, w, 0)
        gain = planes_at(tensors[2], scratch, image * apart, 0, 0)
        bands = Bands(_gains(gain, each > 1, at, w, spare, strip), own, own, form, factor)
        size = (channels, n, min(strip, w - at % w))
        eliminate(bands, source, result, ratio, scratch, size)
        substitute(result, ratio, base, share, size)
    swap_float_mode(mode)


def suits(u: Tensor) -> bool:
    return True


def plan_sweep(task: Sweep) -> Launch:
    (images, channels, before, n, after), axis = task.sizes, task.axis
    gains = task.gain or (1, 1)
    each = math.prod(gains[1:])
    apart, count = each * (gains[0] > 1), threads.thread_count(math.prod(task.shape))
    shape: tuple[int, ...]
    if axis != -1:
        strip = strip_width(after, 1 if images * before >= count else count)
        function, shape = _along_columns, (channels, before, n, after, strip, each, apart)
        size, tasks = column_scratch(strip) + (n + 1) * strip, images * before * -(-after // strip)
    elif before == 1 and images <= _FEW_SIGNALS:
        function, size, tasks = _along_signals, n, images
        shape = _Lines(1, channels, n, n, n, each, apart)
    else:
        function, size = _along_rows, row_scratch(n) + n
        if before == 1 and (each > 1) == (gains[0] > 1):  # The lanes can run across the batch.
            shape, blocks = _Lines(images, channels, n, channels * n, n, each, 0), 1
        else:
            shape, blocks = _Lines(before, channels, n, n, before * n, each, apart), images
        tasks = blocks * -(-shape[0] // LANES)
    settings = shape, ON_FACES if task.on_faces else ON_SAMPLES, (task.factor, task.share)
    one, dtype = torch.ones(1, dtype=task.dtype, device="cpu"), np.dtype(f"f{task.dtype.itemsize}")
    start = threads.launcher(threads.Stage(function, settings, size, tasks), 5, dtype, 1, count)
    return lambda tensors: start(addresses([one if x is None else x for x in tensors]))
