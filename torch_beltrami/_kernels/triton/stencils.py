"""The stencils of a 2-D step, one sample per thread.

The notation is that of the CPU kernels in `numba/surface.py`. In place of ghost samples, the
step to a neighbour is zero at the border: a direction is a pair of steps, back and forth.
"""

import triton
import triton.language as tl
from triton.language import tensor

from .. import settings

EXPLICIT = tl.constexpr(settings.EXPLICIT)
LOD = tl.constexpr(settings.LOD)
AOS = tl.constexpr(settings.AOS)


@triton.jit
def locate(height: tensor, width: tensor, BLOCK: tl.constexpr, INDEX: tl.constexpr) -> tl.tuple:
    """The image, its area, this program's samples, and which of them exist."""
    area = tl.cast(height, INDEX) * width
    blocks, program = (area + BLOCK - 1) // BLOCK, tl.program_id(0).to(INDEX)
    i = program % blocks * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, area, tl.minimum(i, area - 1), i < area


@triton.jit
def directions(i: tensor, area: tensor, width: tensor) -> tl.tuple:
    column = i % width
    across = (tl.where(column > 0, -1, 0), tl.where(column < width - 1, 1, 0))
    return across, (tl.where(i >= width, -width, 0), tl.where(i < area - width, width, 0))


@triton.jit
def parameter(values: tensor, strides: tl.tuple, image: tensor, i: tensor) -> tensor:
    return tl.load(values + image * strides[0] + i * strides[1])


@triton.jit
def odd(value: tensor, step: tensor) -> tensor:
    """A neighbour's value, negated where the neighbour is a mirror image."""
    return tl.where(step == 0, -value, value)


@triton.jit
def changes(u: tensor, d: tl.tuple) -> tl.tuple:
    """The neighbours before and after, less the sample itself."""
    here = tl.load(u)
    return tl.load(u + d[0]) - here, tl.load(u + d[1]) - here


@triton.jit
def spread(u: tensor, d: tl.tuple) -> tensor:
    return tl.load(u + d[1]) - tl.load(u + d[0])


@triton.jit
def face_weights(w: tensor, d: tl.tuple) -> tl.tuple:
    own = tl.load(w)
    return own + odd(tl.load(w + d[0]), d[0]), own + odd(tl.load(w + d[1]), d[1])


@triton.jit
def along(w: tensor, u: tensor, d: tl.tuple) -> tensor:
    before, after = changes(u, d)
    w_before, w_after = face_weights(w, d)
    return w_before * before + w_after * after


@triton.jit
def _shear(w: tensor, u: tensor, d: tl.tuple, other: tl.tuple) -> tensor:
    after = odd(tl.load(w + d[1]), d[1]) * spread(u + d[1], other)
    return after - odd(tl.load(w + d[0]), d[0]) * spread(u + d[0], other)


@triton.jit
def mixed(w: tensor, u: tensor, dx: tl.tuple, dy: tl.tuple) -> tensor:
    return _shear(w, u, dx, dy) + _shear(w, u, dy, dx)


@triton.jit
def structure(
    guide: tensor, features: tensor, area: tensor, dx: tl.tuple, dy: tl.tuple, S: tl.constexpr
) -> tl.tuple:
    """Σ ∇z ∇zᵀ over the channels of the guide: xx, yy and xy."""
    xx = tl.zeros(guide.shape, guide.dtype.element_ty)
    yy, xy = xx, xx
    for c in range(features):
        west, east = changes(guide + c * area, dx)
        north, south = changes(guide + c * area, dy)
        xy += (east - west) * (south - north)
        if S.central:
            xx += 0.5 * (east - west) * (east - west)
            yy += 0.5 * (south - north) * (south - north)
        else:
            xx += east * east + west * west
            yy += south * south + north * north
    return xx * S.scale_x, yy * S.scale_y, xy * S.scale_xy


@triton.jit
def invert(xx: tensor, yy: tensor, xy: tensor, beta: tensor, S: tl.constexpr) -> tl.tuple:
    """√g, Dxx, Dyy and Dxy."""
    gxx, gyy, gxy = 1 + beta * beta * xx, 1 + beta * beta * yy, beta * beta * xy
    slope = gxy / gxx
    root = tl.sqrt(tl.maximum(gyy - slope * gxy, gyy * S.floor) / gxx)
    return gxx * root, root + slope * slope / root, 1 / root, -slope / root


@triton.jit
def time_step(
    values: tensor, strides: tl.tuple, image: tensor, i: tensor, S: tl.constexpr
) -> tensor:
    dt = parameter(values, strides, image, i)
    least = tl.zeros_like(dt) + S.least_dt
    return tl.where(dt < least, least, dt)
