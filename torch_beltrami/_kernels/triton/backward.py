"""The kernels of a 2-D step's backward pass. `numba/backward.py` explains the algebra."""

import triton
import triton.language as tl
from triton.language import tensor

from .launch import kernel
from .stencils import (
    AOS,
    EXPLICIT,
    LOD,
    along,
    changes,
    directions,
    invert,
    locate,
    mixed,
    odd,
    parameter,
    spread,
    structure,
    time_step,
)


@triton.jit
def _faces(a: tensor, b: tensor, d: tl.tuple) -> tensor:
    """δa δb, summed over the two faces beside a sample."""
    a_before, a_after = changes(a, d)
    b_before, b_after = changes(b, d)
    return a_before * b_before + a_after * b_after


@kernel
def split_adjoint(
    u: tensor, p1: tensor, p2: tensor, surface: tensor, force: tensor, ux: tensor, uy: tensor,
    cross: tensor, channels: tensor, height: tensor, width: tensor, S: tl.constexpr,
    BLOCK: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """For LOD and AOS: the gradients of the bracket, of L₁u and of L₂u, and c L₂u itself."""
    image, area, i, inside = locate(height, width, BLOCK, INDEX)
    dx, dy = directions(i, area, width)
    wx = surface + image * 5 * area + i
    factor = tl.load(wx + 4 * area)
    for c in range(channels):
        at = (image * channels + c) * area + i
        first, sideways = tl.load(p1 + at), along(wx, p1 + at, dx)
        gap = tl.zeros_like(first)
        if S.scheme == AOS:
            gap = 0.5 * (tl.load(p2 + at) - first)
            sideways = 0.5 * (sideways + along(wx, p2 + at, dx))
        tl.store(force + at, first + gap, inside)
        tl.store(ux + at, first + 0.5 * gap, inside)
        tl.store(uy + at, first + 1.5 * gap + factor * sideways, inside)
        tl.store(cross + at, factor * along(wx + area, u + at, dy), inside)


@kernel
def fill_gradients(
    u: tensor, target: tensor, guide: tensor, beta: tensor, lam: tensor, dt: tensor,
    strides: tl.tuple, surface: tensor, grad: tensor, y1: tensor, y2: tensor, p1: tensor,
    p2: tensor, force: tensor, ux: tensor, uy: tensor, cross: tensor, to_u: tensor,
    to_target: tensor, to_beta: tensor, to_lam: tensor, to_dt: tensor, to_structure: tensor,
    channels: tensor, features: tensor, height: tensor, width: tensor, PULLED: tl.constexpr,
    S: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """Every gradient but the one through the guide, for which it leaves three planes."""
    image, area, i, inside = locate(height, width, BLOCK, INDEX)
    dx, dy = directions(i, area, width)
    wx = surface + image * 5 * area + i
    wy, wm, gain = wx + area, wx + 2 * area, tl.load(wx + 3 * area)
    d_xx = tl.zeros_like(gain)
    d_yy, d_xy, d_gain, d_cross, d_lam = d_xx, d_xx, d_xx, d_xx, d_xx
    for c in range(channels):
        at = (image * channels + c) * area + i
        d_xx -= _faces(ux + at, u + at, dx)
        d_yy -= _faces(uy + at, u + at, dy)
        d_xy -= spread(force + at, dx) * spread(u + at, dy)
        d_xy -= spread(force + at, dy) * spread(u + at, dx)
        d_gain += tl.load(p1 + at) * tl.load(y1 + at)
        if S.scheme != EXPLICIT:
            d_xx -= _faces(p1 + at, y1 + at, dx) * S.theta
            d_yy -= _faces(p2 + at, y2 + at, dy) * S.theta
            second = tl.load(y2 + at)
            d_gain += tl.load(p2 + at) * (second if S.scheme == AOS else second - tl.load(y1 + at))
        if S.scheme == LOD or S.scheme == AOS:
            d_xx -= _faces(force + at, cross + at, dx)
            d_cross += 0.25 * along(wy, u + at, dy) * along(wx, force + at, dx)
        value = along(wx, ux + at, dx) + along(wy, uy + at, dy) + mixed(wm, force + at, dx, dy)
        if PULLED:
            twice = 2 * tl.load(force + at)
            pull = twice * parameter(lam, strides[1], image, i)
            value -= pull
            tl.store(to_target + at, pull, inside)
            d_lam += twice * (tl.load(target + at) - tl.load(u + at))
        tl.store(to_u + at, tl.load(grad + at) + value, inside)

    xx, yy, xy = structure(guide + image * features * area + i, features, area, dx, dy, S)
    b, tau = parameter(beta, strides[0], image, i), time_step(dt, strides[2], image, i, S)
    volume, dxx, dyy, dxy = invert(xx, yy, xy, b, S)
    if S.scheme == LOD:
        d_gain -= gain * gain * d_cross
    if S.scheme != EXPLICIT:
        d_lam -= 2 * d_gain
    d_dt = d_gain / tau * volume / tau + d_cross / volume
    d_xx, d_yy, d_xy = d_xx * S.scale_x, d_yy * S.scale_y, d_xy * S.scale_xy
    d_log_volume = -(d_dt * tau + d_xx * dxx + d_yy * dyy + d_xy * dxy)
    gxx = (d_yy + 0.5 * d_log_volume * dxx) / volume
    gyy = (d_xx + 0.5 * d_log_volume * dyy) / volume
    gxy = (d_log_volume * dxy - d_xy) / volume
    tl.store(to_beta + image * area + i, 2 * b * (gxx * xx + gyy * yy + gxy * xy), inside)
    tl.store(to_lam + image * area + i, d_lam, inside)
    tl.store(to_dt + image * area + i, d_dt, inside)
    out = to_structure + image * 3 * area + i
    tl.store(out, gxx * b * b * S.scale_x, inside)
    tl.store(out + area, gyy * b * b * S.scale_y, inside)
    tl.store(out + 2 * area, gxy * b * b * S.scale_xy, inside)


@triton.jit
def _central_flux(
    w: tensor, z: tensor, step: tensor, i: tensor, area: tensor, width: tensor, AXIS: tl.constexpr
) -> tensor:
    d = directions(i + step, area, width)[AXIS]
    return odd(tl.load(w + step) * spread(z + step, d), step)


@kernel
def guide_gradient(
    guide: tensor, to_structure: tensor, out: tensor, features: tensor, height: tensor,
    width: tensor, ADD: tl.constexpr, S: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    image, area, i, inside = locate(height, width, BLOCK, INDEX)
    d = directions(i, area, width)
    weights = to_structure + image * 3 * area + i
    for c in range(features):
        at = (image * features + c) * area + i
        value = mixed(weights + 2 * area, guide + at, d[0], d[1])
        for axis in tl.static_range(2):
            w = weights + axis * area
            if S.central:
                value += _central_flux(w, guide + at, d[axis][1], i, area, width, axis)
                value -= _central_flux(w, guide + at, d[axis][0], i, area, width, axis)
            else:
                value += 2 * along(w, guide + at, d[axis])
        if ADD:
            value -= tl.load(out + at, inside)
        tl.store(out + at, -value, inside)
