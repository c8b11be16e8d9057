"""From the gradients of a surface's coefficients to those of the parameters and the guide."""

from typing import NamedTuple

import numpy as np

from ...settings import EXPLICIT, LOD, Settings
from ..jit import inline, routine
from ..simd import LANES, Planes, Vector, first_lanes, maximum, plane, poke, splat, total, view
from ..window import Size, Span, image, mirror, parameter, read, widen
from .stencils import X, Y, flow, mixed, spread, stencil
from .surface import Inputs, Surface


class Sums(NamedTuple):
    """One row's gradients, summed over the channels and named for what they belong to.

    The weights' have the opposite sign, and `wx` and `wy` are those of the face after each sample.
    """

    wx: Planes
    wy: Planes
    above: Planes  # `wy` of the row before.
    wm: Planes
    gain: Planes  # Times a².
    cross: Planes
    lam: Planes


@routine
def sums_scratch(width: int) -> int:
    return 7 * (width // LANES + 3) * LANES


@routine
def open_sums(scratch: np.ndarray, width: int) -> Sums:
    for i in range(sums_scratch(width)):
        scratch[i] = 0
    s = view(scratch, LANES, 0, sums_scratch(width) // 7)
    return Sums(s, plane(s, 1), plane(s, 2), plane(s, 3), plane(s, 4), plane(s, 5), plane(s, 6))


@inline
def _emit(out: tuple[Planes, bool], value: Vector, y: int, x: int, count: int) -> Vector:
    """Store the gradient of a map. That of a single value comes back, to be summed."""
    if out[1]:
        out[0][y, x, count] = value
    return first_lanes(value, count)


@routine
def metric_gradient(
    surface: Surface,
    sums: Sums,
    settings: Settings,
    arrays: tuple[Inputs, Inputs],
    where: tuple[int, int],
    emit: bool,
) -> None:
    """Replace a row of the structure by its gradient, and with `emit` give the parameters'."""
    (inputs, grads), (index, y), scheme = arrays, where, settings.scheme
    width, structure = inputs.u.shape[3], surface.structure
    betas, dts = parameter(inputs.beta, index), parameter(inputs.dt, index)
    to_beta = image(grads.beta, index), emit and grads.beta.shape[3] > 1
    to_lam = image(grads.lam, index), emit and grads.lam.shape[3] > 1
    to_dt = image(grads.dt, index), emit and grads.dt.shape[3] > 1
    zero = all_beta = all_lam = all_dt = splat(structure, 0.0)
    per_x, per_y, per_xy = 1 / settings.scale_x, 1 / settings.scale_y, 1 / settings.scale_xy
    for x in range(0, width, LANES):
        count, below = width - x, sums.wy[0, x]
        wx, wy = sums.wx[0, x - 1] + sums.wx[0, x], (sums.above[0, x] if y else zero) + below
        wm, sums.above[0, x] = sums.wm[0, x], below
        beta, dt = read(betas, y, x, count), maximum(read(dts, y, x, count), settings.least_dt)
        volume = plane(structure, 3)[y, x]
        per_volume, per_dt = 1.0 / volume, 1.0 / dt
        d_gain, d_cross = sums.gain[0, x], 0.25 * sums.cross[0, x]
        if scheme == LOD:
            d_gain -= surface.gain[y, x] * surface.gain[y, x] * d_cross
        # Δt and √g enter only as their ratio.
        d_dt = d_gain * per_dt * volume * per_dt + d_cross * per_volume
        dxx, dyy, dxy = surface.wx[y, x], surface.wy[y, x], surface.wm[y, x]
        d_log_volume = wx * dxx + wy * dyy + wm * dxy - d_dt * dt
        gxx = (0.5 * per_x * d_log_volume * dxx - wy * settings.scale_y) * per_volume
        gyy = (0.5 * per_y * d_log_volume * dyy - wx * settings.scale_x) * per_volume
        gxy = (per_xy * d_log_volume * dxy + wm * settings.scale_xy) * per_volume
        d_square = gxx * structure[y, x] + gyy * plane(structure, 1)[y, x]
        d_square += gxy * plane(structure, 2)[y, x]
        structure[y, x] = gxx * (beta * beta) * settings.scale_x
        plane(structure, 1)[y, x] = gyy * (beta * beta) * settings.scale_y
        plane(structure, 2)[y, x] = gxy * (beta * beta) * settings.scale_xy
        d_lam = sums.lam[0, x] if scheme == EXPLICIT else sums.lam[0, x] - 2.0 * d_gain
        all_beta += _emit(to_beta, 2.0 * beta * d_square, y, x, count)
        all_lam += _emit(to_lam, d_lam, y, x, count)
        all_dt += _emit(to_dt, d_dt, y, x, count)
    for (out, varies), value in ((to_beta, all_beta), (to_lam, all_lam), (to_dt, all_dt)):
        if emit and not varies:
            poke(out, y, 0, total(value))


@routine
def guide_gradient(
    surface: Surface, spare: Planes, central: bool, out: Planes, add: bool, span: Span, size: Size
) -> None:
    """The structure is a quadratic form of the guide, so its gradient is one more diffusion."""
    around, width, weights = widen(span, 1, size), size[1], surface.structure
    flux_x, flux_y = spare, plane(spare, 1)
    together = 1 if central else surface.features  # The fluxes have room for one channel.
    for start in range(0, surface.features, together):
        if central:
            z = plane(surface.guide, start)
            for y in range(around[0], around[1]):
                for x in range(0, width, LANES):
                    flux_x[y, x] = weights[y, x] * spread(z, y, x, X)
                    flux_y[y, x] = plane(weights, 1)[y, x] * spread(z, y, x, Y)
            mirror(flux_x, -1.0, around, size)
            mirror(flux_y, -1.0, around, size)
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                w = stencil(weights, y, x)
                for c in range(start, start + together):
                    z, result = plane(surface.guide, c), plane(out, c)
                    if central:
                        value = spread(flux_x, y, x, X) + spread(flux_y, y, x, Y)
                    else:
                        value = 2.0 * (flow(w[0], z, y, x, X) + flow(w[1], z, y, x, Y))
                    before = result[y, x, width - x] if add else splat(z, 0.0)
                    result[y, x, width - x] = before - value - mixed(w, z, y, x)
