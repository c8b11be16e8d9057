"""The fused 3-D step, in the notation of `surface.py`, one volume of the batch at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..layout import as_map
from ..settings import DOUGLAS, EXPLICIT, pivot_floor
from . import threads
from .arrays import as_array, empty_like
from .jit import inline, kernel
from .simd import LANES, Planes, Vector, maximum, plane, shift, splat, sqrt, view
from .stencils import X, Y, along, mixed, slope
from .surface import fill_bands, gain_of
from .thomas import UNIT_ROW_SUMS
from .tridiagonal import solve_arrays
from .window import parameter, read

_GAIN, _IMPLICIT_GAIN = 6, 7  # After the weights xx, yy, zz, xy, xz and yz: a, and θa.


class _Settings(NamedTuple):
    scheme: int
    central: bool
    floor: float
    scales: tuple[float, ...]  # One for each weight.
    size: tuple[int, int, int]


@inline
def _slice(padded: np.ndarray, z: int) -> Planes:
    """Slice `z` of every channel of a volume with ghosts."""
    _, depth, height, width = padded.shape
    return shift(view(padded, 0, width, depth * height * width), (z + 1) * height + 1, 1)


@inline
def _invert(g: tuple[Vector, ...], floor: float) -> tuple[Vector, tuple[Vector, ...]]:
    """√g and D, from the factors of G = LPLᵀ."""
    xx, yy, zz, xy, xz, yz = g
    a, b = xy / xx, xz / xx
    second, coupling = maximum(yy - a * xy, floor * yy), yz - a * xz
    c = coupling / second
    third = maximum(zz - b * xz - c * coupling, floor * zz)
    volume = sqrt(xx) * sqrt(second) * sqrt(third)
    p, q, e = volume / second, volume / third, a * c - b
    diagonal = (volume / xx + a * a * p + e * e * q, p + c * c * q, q)
    return volume, (*diagonal, 0.0 - a * p - c * e * q, e * q, 0.0 - c * q)


@inline
def _theta(d: tuple[Vector, ...]) -> Vector:
    """See `douglas_theta`."""
    xx, yy, zz, xy, xz, yz = d
    a, b, c = xy / xx * (xy / yy), xz / xx * (xz / zz), yz / yy * (yz / zz)
    return 0.5 - maximum(0.0 - (a * b + b * c + c * a), -0.5) / 3.0


@kernel
def _fill_weights(
    guide: np.ndarray,
    maps: tuple[np.ndarray, ...],
    s: _Settings,
    out: np.ndarray,
    first: int,
    last: int,
) -> None:
    _, height, width = s.size
    for z in range(first, last):
        source, result = _slice(guide, z), _slice(out, z)
        betas, lams, dts = parameter(maps[0], z), parameter(maps[1], z), parameter(maps[2], z)
        for y in range(height):
            for x in range(0, width, LANES):
                xx = yy = zz = xy = xz = yz = splat(source, 0.0)
                for c in range(len(guide)):
                    dx, x2 = slope(plane(source, c), y, x, X, s.central)
                    dy, y2 = slope(plane(source, c), y, x, Y, s.central)
                    dz, z2 = slope(plane(source, c), y, x, (height + 2, 0), s.central)
                    xx, yy, zz = xx + x2, yy + y2, zz + z2
                    xy, xz, yz = xy + dx * dy, xz + dx * dz, yz + dy * dz
                count, k = width - x, s.scales
                beta = read(betas, y, x, count)
                b = beta * beta
                diagonal = (1.0 + b * k[0] * xx, 1.0 + b * k[1] * yy, 1.0 + b * k[2] * zz)
                volume, d = _invert(
                    (*diagonal, b * k[3] * xy, b * k[4] * xz, b * k[5] * yz), s.floor
                )
                for i in range(6):
                    plane(result, i)[y, x, count] = d[i] * k[i]
                gain = gain_of(volume, read(lams, y, x, count), read(dts, y, x, count), s.scheme)
                plane(result, _GAIN)[y, x, count] = gain
                plane(result, _IMPLICIT_GAIN)[y, x, count] = gain * _theta(d)


@kernel
def _fill_rhs(
    arrays: tuple[np.ndarray, ...], s: _Settings, out: np.ndarray, first: int, last: int
) -> None:
    padded, weights, target, lam = arrays
    depth, height, width = s.size
    across = (height + 2, 0)
    for z in range(first, last):
        w, lams = _slice(weights, z), parameter(lam, z)
        for c in range(len(padded)):
            u, start = plane(_slice(padded, z), c), (c * depth + z) * height * width
            result, observed = view(out, start, width, 0), view(target, start, width, 0)
            for y in range(height):
                for x in range(0, width, LANES):
                    force = along(w, u, y, x, X) + along(plane(w, 1), u, y, x, Y)
                    force += along(plane(w, 2), u, y, x, across) + mixed(plane(w, 3), u, y, x, X, Y)
                    force += mixed(plane(w, 4), u, y, x, X, across)
                    force += mixed(plane(w, 5), u, y, x, Y, across)
                    count = width - x
                    if target.size > 0:
                        force += 2.0 * read(lams, y, x, count) * (observed[y, x, count] - u[y, x])
                    result[y, x, count] = plane(w, _GAIN)[y, x] * force


@kernel
def _fill_bands(
    weights: np.ndarray, axis: int, s: _Settings, bands: np.ndarray, first: int, last: int
) -> None:
    depth, height, width = s.size
    direction = (X, Y, (height + 2, 0))[axis]
    for z in range(first, last):
        w, out = _slice(weights, z), view(bands, z * height * width, width, depth * height * width)
        fill_bands(
            plane(w, axis), plane(w, _IMPLICIT_GAIN), 1.0, direction, out, (0, height), width
        )


def _allocate(channels: int, like: np.ndarray) -> np.ndarray:
    """Volumes with ghosts, and room behind them for the overhang of a last vector."""
    shape = (channels, *(n + 2 for n in like.shape[1:]))
    return np.empty(np.prod(shape) + LANES, like.dtype)[:-LANES].reshape(shape)


def _mirror(padded: np.ndarray, sign: int) -> None:
    with np.errstate(all="ignore"):  # The edges hold anything until the last axis is done.
        for axis in (1, 2, 3):
            layers = np.moveaxis(padded, axis, 0)
            layers[0], layers[-1] = sign * layers[1], sign * layers[-2]


def _padded(volume: np.ndarray) -> np.ndarray:
    result = _allocate(len(volume), volume)
    result[:, 1:-1, 1:-1, 1:-1] = volume
    _mirror(result, 1)
    return result


def _step(arrays: Sequence[np.ndarray], settings: _Settings, out: np.ndarray) -> None:
    u, target, guide = arrays[:3]
    channels, depth, height, width = u.shape
    maps = tuple(p[0][:, None] for p in arrays[3:])  # Slices in place of a batch.

    def by_slices(work: Callable[..., None], *args: object) -> None:
        threads.share(partial(work, *args), depth, threads.thread_count(u.size))

    padded, weights = _padded(u), _allocate(8, u)
    by_slices(_fill_weights, _padded(guide) if guide.size else padded, maps, settings, weights)
    _mirror(weights[:_GAIN], -1)
    by_slices(_fill_rhs, (padded, weights, target, maps[1]), settings, out)
    if settings.scheme == DOUGLAS:
        # The mixed terms are done with, so the bands take their memory.
        bands = weights[3:5].reshape(-1)[: 2 * u[0].size]
        layouts = (depth * height, width, 1), (depth, height, width), (1, depth, height * width)
        for axis, layout in enumerate(layouts):
            by_slices(_fill_bands, weights, axis, settings, bands)
            lower, upper = bands.reshape(2, 1, 1, *layout)
            rhs = out.reshape(1, channels, *layout)
            solve_arrays((lower, lower, upper, rhs, rhs), UNIT_ROW_SUMS)
    with np.errstate(all="ignore"):
        out += u


def volume_step(
    tensors: Sequence[Tensor], scheme: str, stencil: str, spacing: Sequence[float]
) -> Tensor:
    """One step from (u, target, guide, beta, lam, dt)."""
    u, (hz, hy, hx) = tensors[0], spacing
    settings = _Settings(
        EXPLICIT if scheme == "explicit" else DOUGLAS,
        stencil == "central",
        pivot_floor(u.dtype),
        (
            0.5 / hx**2,
            0.5 / hy**2,
            0.5 / hz**2,
            0.25 / (hx * hy),
            0.25 / (hx * hz),
            0.25 / (hy * hz),
        ),
        (u.shape[2], u.shape[3], u.shape[4]),
    )
    arrays = [as_array(x) for x in (*tensors[:3], *(as_map(p, u) for p in tensors[3:]))]
    out = empty_like(u)
    for index, result in enumerate(as_array(out)):
        _step([x[min(index, len(x) - 1)] for x in arrays], settings, result)
    return out
