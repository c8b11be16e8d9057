"""The Beltrami operator of a band of rows.

With L = √g A, k = 2λ and the gain a = Δt/(√g + kΔt), every scheme adds to u an increment
that solves with I − θaLₗ. Its right-hand side is a times

    explicit, douglas   Lu + k(F − u)                     (explicit: a = Δt/√g, no solves)
    lod                 the same + L₁(c L₂u)              c = (Δt/√g − a)/4
    aos, for axis l     the same + L₁(c L₂u) + Lₗu − (L₁u + L₂u)/2, halved;  c = Δt/(4√g)
"""

from typing import NamedTuple

import numpy as np

from ...settings import AOS, EXPLICIT, LOD, Settings
from ..jit import inline, routine
from ..simd import LANES, Planes, Vector, maximum, plane, prefetch, rsqrt, splat, sqrt
from ..thomas import ON_SAMPLES, Bands
from ..window import Size, Span, fetch, image, mirror, parameter, read, widen
from .stencils import Direction, X, Y, along, face_weights, slope


class Inputs(NamedTuple):
    """The arrays of one step. `target` and `guide` are empty where there is none."""

    u: np.ndarray
    target: np.ndarray
    guide: np.ndarray
    beta: np.ndarray
    lam: np.ndarray
    dt: np.ndarray


class Surface(NamedTuple):
    """The planes of a window. The weights are D with the stencils' constants folded in."""

    wx: Planes
    wy: Planes
    wm: Planes
    gain: Planes
    cross: Planes  # c
    structure: Planes  # Σ ∇z ∇zᵀ and √g: four planes, filled only for the backward pass.
    u: Planes
    guide: Planes
    features: int  # Channels of the guide.
    spare: Planes


@routine
def surface_planes(channels: int, features: int) -> int:
    """The planes of a window that come before the spare ones."""
    return 9 + channels + features


@inline
def _structure(
    guide: Planes, features: int, settings: Settings, y: int, x: int, to_prefetch: Planes
) -> tuple[Vector, Vector, Vector]:
    """Σ ∇z ∇zᵀ over the channels of the guide: xx, yy and xy."""
    xx = yy = xy = splat(guide, 0.0)
    for c in range(features):
        prefetch(plane(to_prefetch, c), y, x)
        dx, dx_squared = slope(plane(guide, c), y, x, X, settings.central)
        dy, dy_squared = slope(plane(guide, c), y, x, Y, settings.central)
        xx, yy, xy = xx + dx_squared, yy + dy_squared, xy + dx * dy
    return xx * settings.scale_x, yy * settings.scale_y, xy * settings.scale_xy


@inline
def invert(
    xx: Vector, yy: Vector, xy: Vector, beta: Vector, floor: float
) -> tuple[Vector, Vector, Vector, Vector]:
    """√g, Dxx, Dyy and Dxy, by elimination with a floor under the second pivot."""
    square = beta * beta
    gxx, gyy, gxy = 1.0 + square * xx, 1.0 + square * yy, square * xy
    inverse = 1.0 / gxx
    ratio = gxy * inverse
    quotient = maximum(gyy - ratio * gxy, floor * gyy) * inverse
    dyy = rsqrt(quotient)
    root = quotient * dyy
    return gxx * root, root + ratio * ratio * dyy, dyy, 0.0 - ratio * dyy


@inline
def gain_of(volume: Vector, lam: Vector, dt: Vector, scheme: int) -> Vector:
    return dt / (volume if scheme == EXPLICIT else volume + 2.0 * lam * dt)


@inline
def _robust_weight(
    target: Planes, u: Planes, channels: int, eps: float, at: tuple[int, int, int]
) -> Vector:
    """Charbonnier's, from the channel that is nearest to its target."""
    nearest = splat(u, -np.inf)
    for c in range(channels):
        error = plane(target, c)[at] - plane(u, c)[at[0], at[1]]
        nearest = maximum(nearest, 0.0 - error * error)
    return 0.5 / sqrt(eps - nearest)


@routine
def build_surface(
    window: Planes,
    inputs: Inputs,
    settings: Settings,
    index: int,
    span: Span,
    to_prefetch: Planes,
    keep: bool,
) -> Surface:
    """Fill a window with the coefficients on `span`, and with the image one row further.

    Meanwhile the same rows of `to_prefetch` are fetched into the cache.
    """
    _, channels, height, width = inputs.u.shape
    size, features = (height, width), inputs.guide.shape[1]
    wx, wy, wm = window, plane(window, 1), plane(window, 2)
    gain, cross, structure, u = plane(wm, 1), plane(wm, 2), plane(wm, 3), plane(wm, 7)
    guide, spare = plane(u, channels), plane(u, channels + features)
    fetch(image(inputs.u, index), u, channels, widen(span, 1, size), size)
    fetch(image(inputs.guide, index), guide, features, widen(span, 1, size), size)
    if features == 0:
        guide, features = u, channels
    betas, lams = parameter(inputs.beta, index), parameter(inputs.lam, index)
    dts = parameter(inputs.dt, index)
    for y in range(span[0], span[1]):
        # In two loops, more of the long chains of divisions are under way at once.
        for x in range(0, width, LANES):
            wx[y, x], wy[y, x], wm[y, x] = _structure(guide, features, settings, y, x, to_prefetch)
        for x in range(0, width, LANES):
            xx, yy, xy = wx[y, x], wy[y, x], wm[y, x]
            beta, lam = read(betas, y, x, width - x), read(lams, y, x, width - x)
            if settings.eps > 0:
                lam *= _robust_weight(
                    image(inputs.target, index), u, channels, settings.eps, (y, x, width - x)
                )
            dt = maximum(read(dts, y, x, width - x), settings.least_dt)
            volume, dxx, dyy, dxy = invert(xx, yy, xy, beta, settings.floor)
            wx[y, x] = dxx * settings.scale_x
            wy[y, x] = dyy * settings.scale_y
            wm[y, x] = dxy * settings.scale_xy
            a = gain_of(volume, lam, dt, settings.scheme)
            gain[y, x] = a
            if settings.scheme == LOD:
                cross[y, x] = 0.5 * lam * a * dt / volume
            elif settings.scheme == AOS:
                cross[y, x] = 0.25 * dt / volume
            if keep:
                structure[y, x] = xx
                plane(structure, 1)[y, x] = yy
                plane(structure, 2)[y, x] = xy
                plane(structure, 3)[y, x] = volume
    for i in range(3):
        mirror(plane(window, i), -1.0, span, size)
    return Surface(wx, wy, wm, gain, cross, structure, u, guide, features, spare)


@inline
def row_bands(surface: Surface, theta: float) -> Bands:
    """I − θaL along the rows."""
    return Bands(surface.gain, surface.gain, surface.wx, ON_SAMPLES, theta)


@routine
def fill_bands(
    w: Planes,
    gain: Planes,
    theta: float,
    direction: Direction,
    bands: Planes,
    span: Span,
    width: int,
) -> None:
    """The off-diagonals of I − θaL along a direction, as two planes. Its rows sum to one."""
    for y in range(span[0], span[1]):
        for x in range(0, width, LANES):
            factor, (before, after) = -theta * gain[y, x], face_weights(w, y, x, direction)
            bands[y, x, width - x] = factor * before
            plane(bands, 1)[y, x, width - x] = factor * after


@routine
def fill_cross_term(surface: Surface, u: Planes, out: Planes, span: Span, size: Size) -> None:
    """c L₂u."""
    for y in range(span[0], span[1]):
        for x in range(0, size[1], LANES):
            out[y, x] = surface.cross[y, x] * along(surface.wy, u, y, x, Y)
    mirror(out, 1.0, span, size)


@routine
def multiply(a: Planes, b: Planes, out: Planes, channels: int, span: Span, width: int) -> None:
    """Every channel of `b` times the one plane `a`."""
    for c in range(channels):
        source, result = plane(b, c), plane(out, c)
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                result[y, x, width - x] = a[y, x] * source[y, x, width - x]
