"""The 2-D Douglas step for many channels of a small map, in planar order.

Such rows are too short to fill vectors. So each image is transposed to channels last in scratch
memory, where it stays in the cache, and the result is transposed back.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...settings import Settings
from ..arrays import Addresses, planes_at
from ..jit import routine
from ..parallel import parallel
from ..runtime import threads
from ..simd import (
    FLUSH_DENORMALS,
    LANES,
    TILE,
    Planes,
    shift,
    swap_float_mode,
    transpose_tile,
    turn_tile_back,
    view,
)
from ..window import parameter, window_layout
from .channels_last import PLANES, fill_weights, is_plain, solve, solve_scratch
from .forward import inputs_at

_WIDEST = 40  # From about here on, the kernels for planes are as fast.
_MOST_SAMPLES = 1 << 19  # Of one image.
_OUT = 6


def covers(shapes: Sequence[Sequence[int]], guide: Tensor | None, settings: Settings) -> bool:
    """`shapes` are those of the step's six inputs."""
    images, channels, height, width = shapes[0]
    samples = channels * height * width
    fits = channels >= LANES and height * width >= TILE and width <= _WIDEST
    busy = images >= threads.thread_count(images * samples)
    return fits and busy and samples <= _MOST_SAMPLES and is_plain(guide, settings)


@routine
def transpose(planar: Planes, pixels: Planes, channels: int, count: int, back: bool) -> None:
    """Between rows that are channels and rows that are pixels. The last tiles overlap others."""
    for start in range(0, channels, LANES):
        c = min(start, channels - LANES)
        for place in range(0, count, TILE):
            i = min(place, count - TILE)
            if back:
                turn_tile_back(shift(pixels, i, c), shift(planar, c, i))
            else:
                transpose_tile(shift(planar, c, i), shift(pixels, i, c))


@routine
def _layout(channels: int, height: int, width: int) -> tuple[int, int, int]:
    """A pixel's samples, and where in the scratch memory the weights and the images begin.

    A pixel takes an odd number of vectors, so that its neighbours use other sets of the cache.
    """
    pitch = ((channels + LANES - 1) // LANES | 1) * LANES
    weights = solve_scratch(pitch, height, width)
    return pitch, weights, weights + PLANES * window_layout(height, 1, width)[1]


@parallel
def _step(
    tensors: Addresses,
    shapes: np.ndarray,
    settings: Settings,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    inputs = inputs_at(tensors, shapes, scratch, 0)
    shape = _, channels, height, width = inputs.u.shape
    count, (pitch, middle, start) = height * width, _layout(channels, height, width)
    across, stride = window_layout(height, 1, width)
    weights = view(scratch, middle + LANES + across, across, stride)
    u = view(scratch, start, pitch, width * pitch)
    out, target, has_target = shift(u, count, 0), shift(u, 2 * count, 0), inputs.target.size > 0
    mode = swap_float_mode(FLUSH_DENORMALS)
    for index in range(first, last):
        at = index * channels * count
        transpose(planes_at(tensors[0], scratch, at, count, 0), u, channels, count, False)
        if has_target:
            transpose(planes_at(tensors[1], scratch, at, count, 0), target, channels, count, False)
        sums = view(scratch, 0, width + LANES, 0)
        fill_weights(u, inputs, settings, (index, (0, height)), weights, sums)
        solve((u, target, out), has_target, weights, parameter(inputs.lam, index), shape, scratch)
        transpose(planes_at(tensors[_OUT], scratch, at, count, 0), out, channels, count, True)
    swap_float_mode(mode)


def stage(shapes: Sequence[Sequence[int]], settings: Settings) -> tuple[threads.Stage, int]:
    """The kernel with its arguments, and the number of its tasks."""
    images, channels, height, width = shapes[0]
    pitch, _, start = _layout(channels, height, width)
    size = start + 3 * height * width * pitch
    return threads.Stage(_step, (np.array(shapes, np.int64), settings), size, 1), images
