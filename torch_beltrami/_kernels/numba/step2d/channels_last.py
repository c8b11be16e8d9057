"""The 2-D Douglas step for many channels in channels-last order.

All channels share one matrix, so a vector runs across the channels and needs no transposing. The
first pass finds the weights and the gain of each pixel. The second takes some of the channels
through the right-hand side and both solves.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...layout import as_map
from ...pytorch.memory import allocate
from ...settings import DOUGLAS, Settings
from ..arrays import Addresses, addresses, planes_at, tensor_at
from ..jit import inline, routine
from ..parallel import parallel
from ..runtime import threads
from ..runtime.threads import Stage
from ..simd import (
    FLUSH_DENORMALS,
    LANES,
    Planes,
    first_lane,
    peek,
    plane,
    poke,
    prefetch,
    shift,
    splat,
    swap_float_mode,
    total,
    view,
)
from ..thomas import UNIT_ROW_SUMS, pivot
from ..window import Size, Span, mirror, parameter, read, window_layout
from .forward import inputs_at
from .stencils import stencil
from .surface import Inputs, gain_of, invert

_U, _TARGET, _GUIDE, _BETA, _LAM, _DT, _WEIGHTS, _OUT = range(8)
PLANES = 4  # The three weights, and the gain.
_BAND = 8  # Rows of a task of the first pass.

# The rows of coefficients that the second pass prepares for one row of the image.
_WEST, _EAST, _NORTH, _SOUTH, _MIXED, _RATE, _CARRY, _INVERSE, _ABOVE, _RATIO = (
    *range(5),
    *range(8, 13),
)
_COEFFICIENTS = 13


def is_interleaved(x: Tensor) -> bool:
    """Whether `x` is channels last, with enough channels to fill a vector."""
    return x.shape[1] >= LANES and x.is_contiguous(memory_format=torch.channels_last)


def is_plain(guide: Tensor | None, settings: Settings) -> bool:
    return settings.scheme == DOUGLAS and not settings.eps and guide is None


def covers(u: Tensor, target: Tensor | None, guide: Tensor | None, settings: Settings) -> bool:
    images = [u] if target is None else [u, target]
    return is_plain(guide, settings) and not u.is_contiguous() and all(map(is_interleaved, images))


@inline
def _pixels(address: int, like: np.ndarray, shape: tuple[int, ...], index: int) -> Planes:
    """An image whose planes are its rows, and whose rows are the channels of one pixel."""
    _, channels, height, width = shape
    return planes_at(address, like, index * height * width * channels, channels, width * channels)


@inline
def weights_at(address: int, like: np.ndarray, size: Size, index: int) -> Planes:
    """With a ghost on every side."""
    pitch, stride = window_layout(size[0], 1, size[1])
    return planes_at(address, like, index * PLANES * stride + LANES + pitch, pitch, stride)


@routine
def _structure(u: Planes, y: int, shape: tuple[int, ...], central: bool, out: Planes) -> None:
    """The sums over the channels, for one row: twice the squares, and the products."""
    _, channels, height, width = shape
    above, here, below = plane(u, max(y - 1, 0)), plane(u, y), plane(u, min(y + 1, height - 1))
    for x in range(width):
        left, right = max(x - 1, 0), min(x + 1, width - 1)
        xx = yy = xy = splat(u, 0.0)
        for c in range(0, channels, LANES):
            n = channels - c
            prefetch(plane(u, y + 2), x, c)
            own = here[x, c, n]
            west, east = here[left, c, n] - own, here[right, c, n] - own
            north, south = above[x, c, n] - own, below[x, c, n] - own
            dx, dy = east - west, south - north
            if central:
                xx, yy = xx + 0.5 * dx * dx, yy + 0.5 * dy * dy
            else:
                xx, yy = xx + (west * west + east * east), yy + (north * north + south * south)
            xy += dx * dy
        poke(out, 0, x, total(xx))
        poke(out, 1, x, total(yy))
        poke(out, 2, x, total(xy))


@routine
def fill_weights(
    u: Planes,
    inputs: Inputs,
    settings: Settings,
    where: tuple[int, Span],
    weights: Planes,
    sums: Planes,
) -> None:
    """On a span of rows of one image. `sums` has room for three rows."""
    (index, span), shape = where, inputs.u.shape
    _, _, height, width = shape
    betas, lams = parameter(inputs.beta, index), parameter(inputs.lam, index)
    dts = parameter(inputs.dt, index)
    for y in range(span[0], span[1]):
        _structure(u, y, shape, settings.central, sums)
        for x in range(0, width, LANES):
            n = width - x
            xx, yy = sums[0, x, n] * settings.scale_x, sums[1, x, n] * settings.scale_y
            xy, beta = sums[2, x, n] * settings.scale_xy, read(betas, y, x, n)
            volume, dxx, dyy, dxy = invert(xx, yy, xy, beta, settings.floor)
            # A whole vector would reach the next row's ghost, which another thread may have set.
            weights[y, x, n] = dxx * settings.scale_x
            plane(weights, 1)[y, x, n] = dyy * settings.scale_y
            plane(weights, 2)[y, x, n] = dxy * settings.scale_xy
            gain = gain_of(volume, read(lams, y, x, n), read(dts, y, x, n), DOUGLAS)
            plane(weights, 3)[y, x] = gain
    for i in range(3):
        mirror(plane(weights, i), -1.0, span, (height, width))


@parallel
def _metric_pass(
    tensors: Addresses,
    shapes: np.ndarray,
    settings: Settings,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    inputs = inputs_at(tensors, shapes, scratch, _U)
    shape = _, _, height, width = inputs.u.shape
    sums, bands = view(scratch, 0, width + LANES, 0), (height + _BAND - 1) // _BAND
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, top = task // bands, task % bands * _BAND
        u, span = _pixels(tensors[_U], scratch, shape, index), (top, min(top + _BAND, height))
        weights = weights_at(tensors[_WEIGHTS], scratch, (height, width), index)
        fill_weights(u, inputs, settings, (index, span), weights, sums)
    swap_float_mode(mode)


@routine
def _prepare_row(
    weights: Planes, lams: tuple[Planes, bool], y: int, width: int, k: Planes, ratios: Planes
) -> None:
    """Fill `k` with the stencil times the gain, and with the factors of the column solve."""
    one = splat(k, 1.0)
    for x in range(0, width, LANES):
        gain, (across, down, mixed_x, mixed_y) = plane(weights, 3)[y, x], stencil(weights, y, x)
        k[_WEST, x], k[_EAST, x] = gain * across[0], gain * across[1]
        k[_NORTH, x], k[_SOUTH, x] = gain * down[0], gain * down[1]
        k[_MIXED, x], k[_MIXED + 1, x] = gain * mixed_x[0], gain * mixed_x[1]
        k[_MIXED + 2, x], k[_MIXED + 3, x] = gain * mixed_y[0], gain * mixed_y[1]
        k[_RATE, x] = 2.0 * gain * read(lams, y, x, width - x)
        lower, upper = -0.5 * k[_NORTH, x], -0.5 * k[_SOUTH, x]
        inverse, k[_CARRY, x] = pivot(lower, one, upper, k[_CARRY, x] if y else one, UNIT_ROW_SUMS)
        k[_INVERSE, x], k[_ABOVE, x], ratios[y, x] = inverse, lower * inverse, upper * inverse


@routine
def _eliminate_row(
    u: Planes,
    target: Planes,
    has_target: bool,
    y: int,
    shape: tuple[int, ...],
    k: Planes,
    line: Planes,
) -> None:
    """The right-hand sides of a row, eliminated from left to right into `line`."""
    _, channels, height, width = shape
    above, here, below = plane(u, max(y - 1, 0)), plane(u, y), plane(u, min(y + 1, height - 1))
    one = carry = splat(k, 1.0)
    for x in range(width):
        left, right = max(x - 1, 0), min(x + 1, width - 1)
        west, east = one * peek(k, _WEST, x), one * peek(k, _EAST, x)
        north, south, rate = peek(k, _NORTH, x), peek(k, _SOUTH, x), peek(k, _RATE, x)
        m_west, m_east = peek(k, _MIXED, x), peek(k, _MIXED + 1, x)
        m_north, m_south = peek(k, _MIXED + 2, x), peek(k, _MIXED + 3, x)
        inverse, carry = pivot(-0.5 * west, one, -0.5 * east, carry, UNIT_ROW_SUMS)
        poke(k, _RATIO, x, first_lane(-0.5 * east * inverse))
        for c in range(0, channels, LANES):
            n = channels - c
            own = here[x, c, n]
            nw = above[left, c, n]
            ne = above[right, c, n]
            sw = below[left, c, n]
            se = below[right, c, n]
            force = west * (here[left, c, n] - own) + east * (here[right, c, n] - own)
            force += north * (above[x, c, n] - own) + south * (below[x, c, n] - own)
            force += (m_east * (se - ne) - m_west * (sw - nw)) + (
                m_south * (se - sw) - m_north * (ne - nw)
            )
            if has_target:
                force += rate * (plane(target, y)[x, c, n] - own)
            line[x, c] = (force + 0.5 * west * line[left, c] if x else force) * inverse


@routine
def solve_scratch(channels: int, height: int, width: int) -> int:
    """For a number of channels that is a multiple of LANES."""
    return (_COEFFICIENTS + height) * (width // LANES + 1) * LANES + width * channels


@routine
def solve(
    images: tuple[Planes, Planes, Planes],
    has_target: bool,
    weights: Planes,
    lams: tuple[Planes, bool],
    shape: tuple[int, ...],
    scratch: np.ndarray,
) -> None:
    """The step for some channels of one image. The `images` are u, the target and the result."""
    (u, target, out), (_, channels, height, width) = images, shape
    pitch = (width // LANES + 1) * LANES
    k = view(scratch, 0, pitch, 0)
    ratios = shift(k, _COEFFICIENTS, 0)
    line = view(
        scratch, (_COEFFICIENTS + height) * pitch, (channels + LANES - 1) // LANES * LANES, 0
    )
    for y in range(height):
        _prepare_row(weights, lams, y, width, k, ratios)
        _eliminate_row(u, target, has_target, y, shape, k, line)
        # Back along the row, and with the result one step down the columns.
        for x in range(width - 1, -1, -1):
            ratio, inverse, above = peek(k, _RATIO, x), peek(k, _INVERSE, x), peek(k, _ABOVE, x)
            for c in range(0, channels, LANES):
                prefetch(plane(out, y + 1), x, c)
                value = line[x, c] - ratio * line[x + 1, c] if x < width - 1 else line[x, c]
                line[x, c], value = value, inverse * value
                if y:
                    value -= above * plane(out, y - 1)[x, c, channels - c]
                plane(out, y)[x, c, channels - c] = value
    for y in range(height - 1, -1, -1):
        for x in range(width):
            ratio = peek(ratios, y, x)
            for c in range(0, channels, LANES):
                value = plane(out, y)[x, c, channels - c]
                line[x, c] = value = value - ratio * line[x, c] if y < height - 1 else value
                plane(out, y)[x, c, channels - c] = plane(u, y)[x, c, channels - c] + value


@parallel
def _solve_pass(
    tensors: Addresses, shapes: np.ndarray, group: int, scratch: np.ndarray, first: int, last: int
) -> None:
    """A task is a `group` of channels of one image."""
    whole = _, channels, height, width = tensor_at(tensors, shapes, scratch, _U).shape
    groups = (channels + group - 1) // group
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, start = task // groups, task % groups * group
        u = shift(_pixels(tensors[_U], scratch, whole, index), 0, start)
        target = shift(_pixels(tensors[_TARGET], scratch, whole, index), 0, start)
        out = shift(_pixels(tensors[_OUT], scratch, whole, index), 0, start)
        weights = weights_at(tensors[_WEIGHTS], scratch, (height, width), index)
        lams = parameter(tensor_at(tensors, shapes, scratch, _LAM), index)
        shape = 1, min(group, channels - start), height, width
        solve((u, target, out), tensors[_TARGET] != 0, weights, lams, shape, scratch)
    swap_float_mode(mode)


def plan(
    shapes: Sequence[Sequence[int]], settings: Settings, itemsize: int
) -> Callable[..., Tensor]:
    """`shapes` are those of the step's six inputs."""
    images, channels, height, width = shapes[0]
    table, dtype = np.array(shapes, np.int64), np.dtype(f"f{itemsize}")
    count = threads.thread_count(images * channels * height * width)
    groups = 1 if threads.divides_evenly(images, count) else count
    group = -(-channels // (groups * LANES)) * LANES
    size = solve_scratch(group, height, width)
    stages = [
        Stage(_metric_pass, (table, settings), 3 * (width + LANES), -(-height // _BAND)),
        Stage(_solve_pass, (table, group), size, -(-channels // group)),
    ]
    run = threads.in_order(stages, _OUT + 1, dtype, images, count)
    room = (images, PLANES, window_layout(height, 1, width)[1])

    def step(u: Tensor, target: Tensor | None, guide: None, *values: Any) -> Tensor:
        out = allocate(u, (images, height, width, channels))
        maps = [as_map(x, u) for x in values[:3]]
        weights = allocate(u, room, inner=True)
        run(addresses([u, target, guide, *maps, weights, out]))
        return out.set_(out.untyped_storage(), 0, u.shape, u.stride())  # No view, as autograd asks.

    return step
