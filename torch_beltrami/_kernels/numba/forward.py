"""The two passes of a 2-D step: everything up to the row solve, then the column solve."""

from typing import NamedTuple

import numpy as np

from ..settings import AOS, EXPLICIT, LOD, Settings
from .jit import kernel, routine
from .simd import FLUSH_DENORMALS, LANES, Planes, plane, shift, swap_float_mode
from .stencils import X, Y, along, faces, mixed
from .surface import (
    Inputs,
    Surface,
    build_surface,
    fill_bands,
    fill_cross_term,
    multiply,
)
from .thomas import UNIT_ROW_SUMS, Bands, eliminate, row_scratch, solve_rows, substitute
from .window import Span, image, open_window, parameter, read, widen

HALO = 2


class Passes(NamedTuple):
    """What the row pass hands to the column pass."""

    across: np.ndarray  # The result of the row solve. May be `down`, except in AOS.
    down: np.ndarray  # The right-hand sides of the column solve, then its result.
    bands: np.ndarray  # The lower and upper band of the column solve, as two channels.


def spare_planes(channels: int) -> int:
    return 2 + channels


@routine
def _fill_rhs(
    surface: Surface,
    inputs: Inputs,
    scheme: int,
    index: int,
    outputs: tuple[Planes, Planes],
    span: Span,
) -> None:
    """The right-hand sides of the row solve and, in AOS, of the column solve."""
    _, channels, height, width = inputs.u.shape
    lams, cross = parameter(inputs.lam, index), surface.spare
    crossed, pulled = scheme in (LOD, AOS), inputs.target.size > 0
    for c in range(channels):
        u, target = plane(surface.u, c), plane(image(inputs.target, index), c)
        across, down = plane(outputs[0], c), plane(outputs[1], c)
        if crossed:
            fill_cross_term(surface, u, cross, span, (height, width))
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                count, gain = width - x, surface.gain[y, x]
                ux, uy = along(surface.wx, u, y, x, X), along(surface.wy, u, y, x, Y)
                force = ux + uy + mixed(surface.wm, u, y, x, X, Y)
                if pulled:
                    force += 2.0 * read(lams, y, x, count) * (target[y, x, count] - u[y, x])
                if crossed:
                    force += along(surface.wx, cross, y, x, X)
                if scheme == AOS:
                    across[y, x] = 0.5 * gain * (force + 0.5 * (ux - uy))
                    down[y, x, count] = 0.5 * gain * (force - 0.5 * (ux - uy))
                else:
                    across[y, x] = gain * force


@routine
def solve_band(
    surface: Surface,
    theta: float,
    rhs: Planes,
    out: Planes,
    scratch: np.ndarray,
    size: tuple[int, Span, int],
) -> None:
    """Solve with I − θaL₁ on a span of rows. Uses the first two spare planes."""
    channels, span, width = size
    lower, upper, top = surface.spare, plane(surface.spare, 1), span[0]
    fill_bands(surface.wx, surface.gain, theta, X, (lower, upper), span, width)
    bands = Bands(shift(lower, top, 0), lower, shift(upper, top, 0), UNIT_ROW_SUMS)
    extent = (channels, span[1] - top, width)
    solve_rows(bands, shift(rhs, top, 0), shift(out, top, 0), scratch, extent)


@routine
def _copy(
    source: Planes, base: Planes, add: bool, out: Planes, size: tuple[int, Span, int]
) -> None:
    channels, span, width = size
    for c in range(channels):
        for y in range(span[0], span[1]):
            for x in range(0, width, LANES):
                value = plane(source, c)[y, x, width - x]
                plane(out, c)[y, x, width - x] = value + plane(base, c)[y, x] if add else value


@kernel
def row_pass(
    inputs: Inputs,
    settings: Settings,
    passes: Passes,
    grad: np.ndarray,
    rows: int,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Work on bands of `rows` rows.

    Forward, `across` gets u added where the column pass will not add it. Backward, which
    `grad` marks by not being empty, a·grad joins `down` as further channels.
    """
    _, channels, height, width = inputs.u.shape
    scheme, backward = settings.scheme, grad.size > 0
    per_image = (height + rows - 1) // rows
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, top = task // per_image, task % per_image * rows
        span = (top, min(top + rows, height))
        window = open_window(scratch[row_scratch(width) :], span, HALO, width)
        around = widen(span, 1, (height, width))
        surface = build_surface(window, inputs, settings, index, around, False)
        across, down = image(passes.across, index), image(passes.down, index)
        rhs, size = plane(surface.spare, 2), (channels, span, width)
        _fill_rhs(surface, inputs, scheme, index, (rhs, down), span)
        if scheme == EXPLICIT:
            _copy(rhs, surface.u, not backward, across, size)
            continue
        solve_band(surface, settings.theta, rhs, across, scratch, size)
        lower = image(passes.bands, index)
        bands = (lower, plane(lower, 1))
        fill_bands(surface.wy, surface.gain, settings.theta, Y, bands, span, width)
        if backward:
            multiply(surface.gain, image(grad, index), plane(down, channels), channels, span, width)
            if scheme != AOS:
                _copy(across, across, False, down, size)
        elif scheme == AOS:
            _copy(across, surface.u, True, across, size)
    swap_float_mode(mode)


@kernel
def column_pass(
    passes: Passes, base: np.ndarray, strip: int, scratch: np.ndarray, first: int, last: int
) -> None:
    """Solve strips of columns of `down` in place, and add `base` unless it is empty."""
    _, channels, height, width = passes.down.shape
    per_image = (width + strip - 1) // strip
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, x = task // per_image, task % per_image * strip
        lower, out = shift(image(passes.bands, index), 0, x), shift(image(passes.down, index), 0, x)
        bands = Bands(lower, lower, plane(lower, 1), UNIT_ROW_SUMS)
        size = (channels, height, min(strip, width - x))
        eliminate(bands, out, out, bands.upper, scratch, size)
        substitute(out, bands.upper, shift(image(base, index), 0, x), base.size > 0, size)
    swap_float_mode(mode)
