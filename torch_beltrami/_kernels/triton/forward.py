"""The kernels of a 2-D step that come before its solves."""

import triton.language as tl
from triton.language import tensor

from .launch import kernel
from .stencils import (
    AOS,
    EXPLICIT,
    LOD,
    along,
    directions,
    face_weights,
    invert,
    locate,
    mixed,
    parameter,
    structure,
    time_step,
)


@kernel
def fill_surface(
    guide: tensor, beta: tensor, lam: tensor, dt: tensor, strides: tl.tuple, surface: tensor,
    features: tensor, height: tensor, width: tensor, S: tl.constexpr, BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """Five planes for each image: the weights wx, wy and wm, the gain a, and c."""
    image, area, i, inside = locate(height, width, BLOCK, INDEX)
    dx, dy = directions(i, area, width)
    xx, yy, xy = structure(guide + image * features * area + i, features, area, dx, dy, S)
    volume, dxx, dyy, dxy = invert(xx, yy, xy, parameter(beta, strides[0], image, i), S)
    pull, tau = parameter(lam, strides[1], image, i), time_step(dt, strides[2], image, i, S)
    gain = tau / (volume if S.scheme == EXPLICIT else volume + 2 * pull * tau)
    cross = (0.5 * pull * gain if S.scheme == LOD else 0.25) * tau / volume
    out = surface + image * 5 * area + i
    tl.store(out, dxx * S.scale_x, inside)
    tl.store(out + area, dyy * S.scale_y, inside)
    tl.store(out + 2 * area, dxy * S.scale_xy, inside)
    tl.store(out + 3 * area, gain, inside)
    tl.store(out + 4 * area, cross, inside)


@kernel
def fill_systems(
    u: tensor, target: tensor, lam: tensor, strides: tl.tuple, surface: tensor, bands: tensor,
    across: tensor, down: tensor, images: tensor, channels: tensor, height: tensor, width: tensor,
    PULLED: tl.constexpr, S: tl.constexpr, BLOCK: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """The right-hand sides, and the lower and upper bands of the row and the column solve."""
    image, area, i, inside = locate(height, width, BLOCK, INDEX)
    dx, dy = directions(i, area, width)
    wx = surface + image * 5 * area + i
    wy, wm, cross, gain = wx + area, wx + 2 * area, wx + 4 * area, tl.load(wx + 3 * area)
    faces = face_weights(wx, dx) + face_weights(wy, dy)
    if S.scheme != EXPLICIT:
        for band in tl.static_range(4):
            out = bands + (band * images + image) * area + i
            tl.store(out, -gain * faces[band] * S.theta, inside)
    for c in range(channels):
        at = (image * channels + c) * area + i
        ux, uy = along(wx, u + at, dx), along(wy, u + at, dy)
        force = ux + uy + mixed(wm, u + at, dx, dy)
        if PULLED:
            pull = parameter(lam, strides[1], image, i)
            force += 2 * pull * (tl.load(target + at) - tl.load(u + at))
        if S.scheme == LOD or S.scheme == AOS:
            for side in tl.static_range(2):
                beside = tl.load(cross + dx[side]) * along(wy + dx[side], u + at + dx[side], dy)
                force += faces[side] * (beside - tl.load(cross) * uy)
        if S.scheme == AOS:
            tl.store(across + at, 0.5 * gain * (force + 0.5 * (ux - uy)), inside)
            tl.store(down + at, 0.5 * gain * (force - 0.5 * (ux - uy)), inside)
        else:
            tl.store(across + at, gain * force, inside)
