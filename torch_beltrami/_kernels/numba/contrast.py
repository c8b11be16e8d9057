"""The differences between neighbours in an image with many channels, in either memory order."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..settings import TINY
from .arrays import Addresses, addresses, planes_at
from .jit import routine
from .parallel import parallel
from .runtime import threads
from .simd import FLUSH_DENORMALS, LANES, Planes, peek, poke, splat, swap_float_mode, total, view

_BAND = 1024  # The pixels of a task.
_GROUP = 8  # So many planes are read side by side.


@routine
def _across_channels(
    z: Planes, channels: int, span: tuple[int, int, int], width: int, sums: Planes
) -> None:
    """The rows of `z` are pixels. `span` is the first, the last and the number of pixels."""
    first, last, count = span
    for i in range(first, last):
        right, below = min(i + 1, count - 1), min(i + width, count - 1)
        xx = yy = splat(z, 0.0)
        for c in range(0, channels, LANES):
            n = channels - c
            own = z[i, c, n]
            dx, dy = z[right, c, n] - own, z[below, c, n] - own
            xx, yy = xx + dx * dx, yy + dy * dy
        poke(sums, 0, i - first, total(xx))
        poke(sums, 1, i - first, total(yy))


@routine
def _across_pixels(
    z: Planes, channels: int, span: tuple[int, int, int], width: int, sums: Planes
) -> None:
    """The rows of `z` are whole planes, so vectors are full however short a row of the image is."""
    first, last, count = span
    for start in range(0, channels, _GROUP):
        for i in range(first, last, LANES):
            xx = yy = splat(z, 0.0)
            if start:
                xx, yy = sums[0, i - first], sums[1, i - first]
            for c in range(start, min(start + _GROUP, channels)):
                n = (channels - c) * count - i  # A vector may run on into the next plane.
                own = z[c, i, n]
                dx, dy = z[c, i + 1, n - 1] - own, z[c, i + width, n - width] - own
                xx, yy = xx + dx * dx, yy + dy * dy
            sums[0, i - first], sums[1, i - first] = xx, yy


@parallel
def _differences(
    tensors: Addresses,
    shape: tuple[int, int, int],
    interleaved: bool,
    tiny: float,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    channels, height, width = shape
    count, sums = height * width, view(scratch, 0, _BAND, 0)
    bands = (count + _BAND - 1) // _BAND
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, start = task // bands, task % bands * _BAND
        span, pitch = (start, min(start + _BAND, count), count), channels if interleaved else count
        z = planes_at(tensors[1], scratch, index * channels * count, pitch, 0)
        if interleaved:
            _across_channels(z, channels, span, width, sums)
        else:
            _across_pixels(z, channels, span, width, sums)
        inside = planes_at(tensors[0], scratch, index * count, 0, 0)
        out, x = planes_at(tensors[2], scratch, index * count, 0, 0), start % width
        for i in range(start, span[1]):
            own, xx, yy, x = peek(inside, 0, i), 0.0, 0.0, x + 1
            if x < width:
                open_x = own * peek(inside, 0, i + 1)
                xx = math.sqrt(open_x * open_x * peek(sums, 0, i - start) + tiny)
            else:
                x = 0
            if i + width < count:
                open_y = own * peek(inside, 0, i + width)
                yy = math.sqrt(open_y * open_y * peek(sums, 1, i - start) + tiny)
            poke(out, 0, i, xx + yy)
    swap_float_mode(mode)


def plan_differences(
    z: Tensor, mask: Tensor | None, spacing: object, periodic: tuple[bool, ...]
) -> Callable[..., Tensor] | None:
    if z.ndim != 4 or z.shape[1] < LANES or any(periodic):
        return None
    images, channels, height, width = z.shape
    interleaved = z.is_contiguous(memory_format=torch.channels_last)
    settings, bands = ((channels, height, width), interleaved, TINY), -(-height * width // _BAND)
    stage, dtype = (
        threads.Stage(_differences, settings, 2 * _BAND, bands),
        np.dtype(f"f{z.itemsize}"),
    )
    run = threads.launcher(stage, 3, dtype, images, threads.thread_count(z.numel()))

    def differences(z: Tensor, mask: Tensor | None) -> Tensor:
        out = z.new_empty(images, 1, height, width)
        inside = z.new_ones(()) if mask is None else mask
        tensors = inside.expand_as(out).contiguous(), z if interleaved else z.contiguous(), out
        run(addresses(tensors))
        return out

    return differences
