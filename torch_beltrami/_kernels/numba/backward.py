"""The last pass of a 2-D step's backward: from the solves' adjoints to every gradient.

L is symmetric, so S = (I − θaL)⁻¹ satisfies aSᵀ = Sa. Adjoints are therefore carried times
the gain and pass through the forward solves: p₂ = S₂(a·grad), and p₁ = S₁p₂, or S₁(a·grad) in
AOS. With y₁ and y₂ the results of the forward solves, a² times the gradient of a is
p₁y₁ + p₂(y₂ − y₁), or p₁y₁ + p₂y₂ in AOS.
"""

from typing import NamedTuple

import numpy as np

from ..settings import AOS, EXPLICIT, LOD, Settings
from .forward import Passes, solve_band
from .jit import inline, kernel, routine
from .rows import row_scratch
from .simd import (
    FLUSH_DENORMALS,
    LANES,
    Planes,
    Vector,
    maximum,
    peek,
    plane,
    poke,
    splat,
    swap_float_mode,
    total,
)
from .stencils import X, Y, along, faces, mixed
from .surface import (
    Inputs,
    Surface,
    build_surface,
    fill_cross_term,
    invert,
    multiply,
)
from .window import Size, Span, fetch, image, mirror, open_window, parameter, read, widen

HALO = 3


class _Sums(NamedTuple):
    """Gradients summed over the channels, named for what they belong to."""

    wx: Planes
    wy: Planes
    wm: Planes
    gain: Planes  # Times a².
    cross: Planes
    lam: Planes


class _Channel(NamedTuple):
    u: Planes
    y1: Planes
    y2: Planes
    p1: Planes
    p2: Planes
    force: Planes  # The gradients of the bracket that the gain multiplies, of L₁u and of L₂u.
    ux: Planes
    uy: Planes
    cross: Planes  # c L₂u


def spare_planes(channels: int) -> int:
    return 2 + 6 + 7 + channels


@routine
def _split_adjoint(surface: Surface, ch: _Channel, scheme: int, span: Span, size: Size) -> None:
    """In LOD and AOS the terms of the right-hand side have different adjoints."""
    share = 0.5 if scheme == AOS else 0.0
    for y in range(span[0], span[1]):
        for x in range(0, size[1], LANES):
            gap = share * (ch.p2[y, x] - ch.p1[y, x])
            ch.force[y, x] = ch.p1[y, x] + gap
            ch.ux[y, x] = ch.p1[y, x] + 0.5 * gap
    mirror(ch.force, 1.0, span, size)
    mirror(ch.ux, 1.0, span, size)
    for y in range(span[0], span[1]):
        for x in range(0, size[1], LANES):
            through_cross = surface.cross[y, x] * along(surface.wx, ch.force, y, x, X)
            ch.uy[y, x] = 2.0 * ch.force[y, x] - ch.ux[y, x] + through_cross
    mirror(ch.uy, 1.0, span, size)


@routine
def _add_to_sums(
    surface: Surface, ch: _Channel, sums: _Sums, settings: Settings, span: Span, width: int
) -> None:
    scheme, theta, u, p = settings.scheme, settings.theta, ch.u, ch.force
    for y in range(span[0], span[1]):
        for x in range(0, width, LANES):
            wx, wy = faces(ch.ux, u, y, x, X), faces(ch.uy, u, y, x, Y)
            y1 = ch.y1[y, x]
            gain = ch.p1[y, x] * y1
            if scheme != EXPLICIT:
                wx += theta * faces(ch.p1, ch.y1, y, x, X)
                wy += theta * faces(ch.p2, ch.y2, y, x, Y)
                gain += ch.p2[y, x] * (ch.y2[y, x] if scheme == AOS else ch.y2[y, x] - y1)
            if scheme in (LOD, AOS):
                wx += faces(p, ch.cross, y, x, X)
                sums.cross[y, x] += along(surface.wy, u, y, x, Y) * along(surface.wx, p, y, x, X)
            wm = (p[y, x + 1] - p[y, x - 1]) * (u[y + 1, x] - u[y - 1, x])
            wm += (p[y + 1, x] - p[y - 1, x]) * (u[y, x + 1] - u[y, x - 1])
            sums.wx[y, x] -= wx
            sums.wy[y, x] -= wy
            sums.wm[y, x] -= wm
            sums.gain[y, x] += gain


@routine
def _image_gradient(
    surface: Surface,
    ch: _Channel,
    sums: _Sums,
    arrays: tuple[Inputs, Inputs, np.ndarray],
    where: tuple[int, int, Span],
) -> None:
    """The gradients of one channel of u, with the metric held fixed, and of the target."""
    (inputs, grads, grad), (index, c, span) = arrays, where
    width, lams = grad.shape[3], parameter(inputs.lam, index)
    incoming, out = plane(image(grad, index), c), plane(image(grads.u, index), c)
    target, to_target = plane(image(inputs.target, index), c), plane(image(grads.target, index), c)
    for y in range(span[0], span[1]):
        for x in range(0, width, LANES):
            count = width - x
            value = along(surface.wx, ch.ux, y, x, X) + along(surface.wy, ch.uy, y, x, Y)
            value += mixed(surface.wm, ch.force, y, x, X, Y)
            if inputs.target.size > 0:
                twice = 2.0 * ch.force[y, x]
                pull = twice * read(lams, y, x, count)
                value -= pull
                to_target[y, x, count] = pull
                sums.lam[y, x] += twice * (target[y, x, count] - ch.u[y, x])
            out[y, x, count] = incoming[y, x, count] + value


@inline
def _emit(out: tuple[Planes, bool], value: Vector, y: int, x: int, count: int) -> None:
    """Store a parameter's gradient; for a single value, keep one sum for each row."""
    planes, varies = out
    if varies:
        planes[y, x, count] = value
    else:
        poke(planes, y, 0, total(value, count) + (peek(planes, y, 0) if x > 0 else 0.0))


@routine
def _metric_gradient(
    surface: Surface,
    sums: _Sums,
    settings: Settings,
    arrays: tuple[Inputs, Inputs],
    index: int,
    span: Span,
) -> None:
    """Emit the parameters' gradients, and turn the weights' into those of the structure."""
    inputs, grads = arrays
    size = height, width = inputs.u.shape[2], inputs.u.shape[3]
    betas, dts = parameter(inputs.beta, index), parameter(inputs.dt, index)
    to_beta = image(grads.beta, index), grads.beta.shape[3] > 1
    to_lam = image(grads.lam, index), grads.lam.shape[3] > 1
    to_dt = image(grads.dt, index), grads.dt.shape[3] > 1
    around, scheme = widen(span, 1, size), settings.scheme
    for y in range(around[0], around[1]):
        for x in range(0, width, LANES):
            count = width - x
            xx, yy = surface.structure[y, x], plane(surface.structure, 1)[y, x]
            xy, beta = plane(surface.structure, 2)[y, x], read(betas, y, x, count)
            dt = maximum(read(dts, y, x, count), settings.least_dt)
            volume, dxx, dyy, dxy = invert(xx, yy, xy, beta, settings.floor)
            per_volume, per_dt = 1.0 / volume, 1.0 / dt
            d_gain, d_cross = sums.gain[y, x], 0.25 * sums.cross[y, x]
            if scheme == LOD:
                d_gain -= surface.gain[y, x] * surface.gain[y, x] * d_cross
            # Δt and √g enter only as their ratio.
            d_dt = d_gain * per_dt * volume * per_dt + d_cross * per_volume
            d_xx, d_yy = sums.wx[y, x] * settings.scale_x, sums.wy[y, x] * settings.scale_y
            d_xy = sums.wm[y, x] * settings.scale_xy
            d_log_volume = 0.0 - (d_dt * dt + d_xx * dxx + d_yy * dyy + d_xy * dxy)
            gxx = (d_yy + 0.5 * d_log_volume * dxx) * per_volume
            gyy = (d_xx + 0.5 * d_log_volume * dyy) * per_volume
            gxy = (d_log_volume * dxy - d_xy) * per_volume
            square = beta * beta
            sums.wx[y, x] = gxx * square * settings.scale_x
            sums.wy[y, x] = gyy * square * settings.scale_y
            sums.wm[y, x] = gxy * square * settings.scale_xy
            if span[0] <= y < span[1]:
                d_lam = sums.lam[y, x] if scheme == EXPLICIT else sums.lam[y, x] - 2.0 * d_gain
                _emit(to_beta, 2.0 * beta * (gxx * xx + gyy * yy + gxy * xy), y, x, count)
                _emit(to_lam, d_lam, y, x, count)
                _emit(to_dt, d_dt, y, x, count)
    for i in range(3):
        mirror(plane(sums.wx, i), -1.0, around, (height, width))


@routine
def _guide_gradient(
    surface: Surface, sums: _Sums, central: bool, out: Planes, add: bool, span: Span, size: Size
) -> None:
    """The structure is a quadratic form of the guide, so its gradient is one more diffusion."""
    around, width = widen(span, 1, size), size[1]
    flux_x, flux_y = surface.spare, plane(surface.spare, 1)
    for c in range(surface.features):
        z, result = plane(surface.guide, c), plane(out, c)
        if central:
            for y in range(around[0], around[1]):
                for x in range(0, width, LANES):
                    flux_x[y, x] = sums.wx[y, x] * (z[y, x + 1] - z[y, x - 1])
                    flux_y[y, x] = sums.wy[y, x] * (z[y + 1, x] - z[y - 1, x])
            mirror(flux_x, -1.0, around, size)
            mirror(flux_y, -1.0, around, size)
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                if central:
                    value = (
                        flux_x[y, x + 1] - flux_x[y, x - 1] + flux_y[y + 1, x] - flux_y[y - 1, x]
                    )
                else:
                    value = 2.0 * (along(sums.wx, z, y, x, X) + along(sums.wy, z, y, x, Y))
                before = result[y, x, width - x] if add else splat(z, 0.0)
                result[y, x, width - x] = before - value - mixed(sums.wm, z, y, x, X, Y)


@routine
def _clear(planes: Planes, count: int, span: Span, width: int) -> None:
    for c in range(count):
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                plane(planes, c)[y, x] = 0.0


@kernel
def gradient_pass(
    inputs: Inputs,
    settings: Settings,
    passes: Passes,
    grad: np.ndarray,
    grads: Inputs,
    rows: int,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill `grads` on bands of `rows` rows, given y₁ in `across`, and y₂ and p₂ in `down`."""
    _, channels, height, width = inputs.u.shape
    size, scheme = (height, width), settings.scheme
    per_image = (height + rows - 1) // rows
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, top = task // per_image, task % per_image * rows
        span = (top, min(top + rows, height))
        near, far = widen(span, 1, size), widen(span, 2, size)
        window = open_window(scratch[row_scratch(width) :], span, HALO, width)
        surface = build_surface(window, inputs, settings, index, far, True)
        s = plane(surface.spare, 2)
        sums = _Sums(s, plane(s, 1), plane(s, 2), plane(s, 3), plane(s, 4), plane(s, 5))
        y1, y2, p2, split, all_p1 = plane(s, 6), plane(s, 7), plane(s, 8), plane(s, 9), plane(s, 13)
        across, down = image(passes.across, index), image(passes.down, index)

        source = plane(down, channels)
        if scheme in (EXPLICIT, AOS):
            multiply(surface.gain, image(grad, index), all_p1, channels, far, width)
            source = all_p1
        if scheme != EXPLICIT:
            solve_band(
                surface, settings.theta, (source, all_p1, across), scratch, (channels, far, width)
            )

        _clear(s, 6, near, width)
        for c in range(channels):
            u, p1 = plane(surface.u, c), plane(all_p1, c)
            mirror(p1, 1.0, far, size)
            fetch(plane(across, c), y1, 1, near, size)
            if scheme != EXPLICIT:
                fetch(plane(down, c), y2, 1, far, size)
                fetch(plane(down, channels + c), p2, 1, far, size)
            ch = _Channel(u, y1, y2, p1, p2, p1, p1, p1, p1)
            if scheme in (LOD, AOS):
                ux, uy, cross = plane(split, 1), plane(split, 2), plane(split, 3)
                ch = _Channel(u, y1, y2, p1, p2, split, ux, uy, cross)
                _split_adjoint(surface, ch, scheme, far, size)
                fill_cross_term(surface, u, cross, near, size)
            _add_to_sums(surface, ch, sums, settings, near, width)
            _image_gradient(surface, ch, sums, (inputs, grads, grad), (index, c, span))

        _metric_gradient(surface, sums, settings, (inputs, grads), index, span)
        own = inputs.guide.size == 0
        out = image(grads.u if own else grads.guide, index)
        _guide_gradient(surface, sums, settings.central, out, own, span, size)
    swap_float_mode(mode)
