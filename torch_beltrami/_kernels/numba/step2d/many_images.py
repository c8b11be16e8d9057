"""The 2-D Douglas step for a large batch of tiny images with few channels.

Neither their rows nor their channels fill a vector, so each lane takes another image. In scratch
memory a row is one sample of all those images, and a plane is one channel.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...settings import DOUGLAS, Settings
from ..arrays import Addresses, planes_at
from ..jit import inline, routine
from ..parallel import parallel
from ..runtime import threads
from ..simd import (
    FLUSH_DENORMALS,
    LANES,
    TILE,
    Planes,
    Vector,
    peek,
    plane,
    poke,
    splat,
    swap_float_mode,
    view,
)
from ..thomas import UNIT_ROW_SUMS, pivot
from ..window import Size, parameter
from .channels_last import is_plain
from .forward import inputs_at
from .small_maps import transpose
from .surface import gain_of, invert

_WIDEST = 40  # From about here on, the kernels for planes are as fast.
_MOST_SAMPLES = 1 << 13  # Of one image, so that the scratch memory stays in the cache.
_OUT = 6
_WX, _WY, _MIXED, _GAIN, _RATIO, _PLANES = range(6)  # The planes that all channels share.


def covers(shapes: Sequence[Sequence[int]], guide: Tensor | None, settings: Settings) -> bool:
    """`shapes` are those of the step's six inputs. The parameters must not be maps."""
    images, channels, height, width = shapes[0]
    samples = channels * height * width
    fits = width <= _WIDEST and TILE <= samples <= _MOST_SAMPLES and channels < LANES
    busy = images >= LANES * threads.thread_count(images * samples)
    uniform = all(shape[2] * shape[3] == 1 for shape in shapes[3:])
    return fits and busy and uniform and is_plain(guide, settings)


@inline
def _for_each_image(values: np.ndarray, start: int, spare: Planes) -> Vector:
    for lane in range(LANES):
        poke(spare, 0, lane, peek(parameter(values, start + lane)[0], 0, 0))
    return spare[0, 0]


@inline
def _steps(y: int, x: int, size: Size) -> tuple[int, int, int, int]:
    """The rows from a sample to its four neighbours. Beyond the border it is its own neighbour."""
    height, width = size
    return -min(x, 1), min(width - 1 - x, 1), -width * min(y, 1), width * min(height - 1 - y, 1)


@routine
def _fill_weights(
    u: Planes, w: Planes, channels: int, size: Size, settings: Settings, values: tuple[Vector, ...]
) -> None:
    beta, lam, dt = values
    for y in range(size[0]):
        for x in range(size[1]):
            i, (left, right, up, down) = y * size[1] + x, _steps(y, x, size)
            xx = yy = xy = splat(u, 0.0)
            for c in range(channels):
                z = plane(u, c)
                west, east = z[i + left, 0] - z[i, 0], z[i + right, 0] - z[i, 0]
                north, south = z[i + up, 0] - z[i, 0], z[i + down, 0] - z[i, 0]
                dx, dy = east - west, south - north
                xx += 0.5 * dx * dx if settings.central else west * west + east * east
                yy += 0.5 * dy * dy if settings.central else north * north + south * south
                xy += dx * dy
            xx, yy, xy = xx * settings.scale_x, yy * settings.scale_y, xy * settings.scale_xy
            volume, dxx, dyy, dxy = invert(xx, yy, xy, beta, settings.floor)
            plane(w, _WX)[i, 0], plane(w, _WY)[i, 0] = (
                dxx * settings.scale_x,
                dyy * settings.scale_y,
            )
            plane(w, _MIXED)[i, 0] = dxy * settings.scale_xy
            plane(w, _GAIN)[i, 0] = gain_of(volume, lam, dt, DOUGLAS)


@inline
def _beside(w: Planes, i: int, step: int) -> Vector:
    """A neighbour's weight. Its sign changes beyond the border, so that nothing flows there."""
    return w[i + step, 0] if step else 0.0 - w[i, 0]


@routine
def _fill_right_sides(
    images: tuple[Planes, Planes, Planes], w: Planes, channels: int, size: Size, lam: Vector
) -> None:
    """The `images` are u, the target and the result."""
    (u, target, out), wx, wy, wm = images, plane(w, _WX), plane(w, _WY), plane(w, _MIXED)
    for y in range(size[0]):
        for x in range(size[1]):
            i, (left, right, up, down) = y * size[1] + x, _steps(y, x, size)
            west, east = wx[i, 0] + wx[i + left, 0], wx[i, 0] + wx[i + right, 0]
            north, south = wy[i, 0] + wy[i + up, 0], wy[i, 0] + wy[i + down, 0]
            m_west, m_east = _beside(wm, i, left), _beside(wm, i, right)
            m_north, m_south = _beside(wm, i, up), _beside(wm, i, down)
            for c in range(channels):
                z = plane(u, c)
                own, nw, ne = z[i, 0], z[i + up + left, 0], z[i + up + right, 0]
                sw, se = z[i + down + left, 0], z[i + down + right, 0]
                force = west * (z[i + left, 0] - own) + east * (z[i + right, 0] - own)
                force += north * (z[i + up, 0] - own) + south * (z[i + down, 0] - own)
                force += m_east * (se - ne) - m_west * (sw - nw)
                force += m_south * (se - sw) - m_north * (ne - nw)
                force += 2.0 * lam * (plane(target, c)[i, 0] - own)
                plane(out, c)[i, 0] = plane(w, _GAIN)[i, 0] * force


@routine
def _solve_line(out: Planes, w: Planes, axis: int, channels: int, line: tuple[int, ...]) -> None:
    """The Thomas algorithm, in place. The `line` is the first row, the last, and their step."""
    (first, last, step), weights, ratios = line, plane(w, axis), plane(w, _RATIO)
    one = carry = splat(w, 1.0)
    for i in range(first, last + 1, step):
        before, after = -step if i > first else 0, step if i < last else 0
        half = -0.5 * plane(w, _GAIN)[i, 0]
        lower = half * (weights[i, 0] + _beside(weights, i, before))
        upper = half * (weights[i, 0] + _beside(weights, i, after))
        inverse, carry = pivot(lower, one, upper, carry, UNIT_ROW_SUMS)
        ratios[i, 0] = upper * inverse
        for c in range(channels):
            z = plane(out, c)
            z[i, 0] = (z[i, 0] - lower * z[i + before, 0]) * inverse
    for i in range(last - step, first - 1, -step):
        for c in range(channels):
            plane(out, c)[i, 0] -= ratios[i, 0] * plane(out, c)[i + step, 0]


@parallel
def _step(
    tensors: Addresses,
    shapes: np.ndarray,
    settings: Settings,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """A task is LANES images. The last task overlaps the one before, and gives the same values."""
    inputs = inputs_at(tensors, shapes, scratch, 0)
    images, channels, height, width = inputs.u.shape
    size, count, samples = (height, width), height * width, channels * height * width
    w = view(scratch, 0, LANES, count * LANES)
    u, out = plane(w, _PLANES), plane(w, _PLANES + channels)
    target = plane(out, channels) if inputs.target.size else u
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        start = min(task * LANES, images - LANES)
        transpose(
            planes_at(tensors[0], scratch, start * samples, samples, 0), u, LANES, samples, False
        )
        if inputs.target.size:
            given = planes_at(tensors[1], scratch, start * samples, samples, 0)
            transpose(given, target, LANES, samples, False)
        beta, lam = _for_each_image(inputs.beta, start, w), _for_each_image(inputs.lam, start, w)
        dt = _for_each_image(inputs.dt, start, w)
        _fill_weights(u, w, channels, size, settings, (beta, lam, dt))
        _fill_right_sides((u, target, out), w, channels, size, lam)
        for y in range(height):
            _solve_line(out, w, _WX, channels, (y * width, (y + 1) * width - 1, 1))
        for x in range(width):
            _solve_line(out, w, _WY, channels, (x, x + count - width, width))
        for i in range(samples):
            out[i, 0] += u[i, 0]
        result = planes_at(tensors[_OUT], scratch, start * samples, samples, 0)
        transpose(result, out, LANES, samples, True)
    swap_float_mode(mode)


def stage(shapes: Sequence[Sequence[int]], settings: Settings) -> tuple[threads.Stage, int]:
    """The kernel with its arguments, and the number of its tasks."""
    images, channels, height, width = shapes[0]
    size = (_PLANES + 3 * channels) * height * width * LANES
    tasks = -(-images // LANES)
    return threads.Stage(_step, (np.array(shapes, np.int64), settings), size, 1), tasks
