"""The two passes of a 2-D step: everything up to the row solve, then the column solve."""

from typing import NamedTuple

import numpy as np

from ...settings import AOS, DOUGLAS, EXPLICIT, Settings
from ..arrays import Addresses, tensor_at
from ..jit import inline, routine
from ..parallel import parallel
from ..rows import row_scratch, solve_rows
from ..simd import (
    FLUSH_DENORMALS,
    LANES,
    NARROW,
    Planes,
    narrow,
    plane,
    prefetch,
    shift,
    sqrt,
    swap_float_mode,
)
from ..thomas import UNIT_ROW_SUMS, Bands, eliminate, substitute
from ..window import Size, Span, image, open_window, parameter, read, widen
from .stencils import X, Y, along, diffusion, stencil
from .surface import (
    Inputs,
    Surface,
    build_surface,
    fill_bands,
    fill_cross_term,
    multiply,
    row_bands,
)
from .twisted import advance, band_span, bands_per_half, front, retreat

HALO = 2


class Passes(NamedTuple):
    """What the row pass hands to the column pass."""

    across: np.ndarray  # The result of the row solve. May be `down`, except in AOS.
    down: np.ndarray  # The right-hand sides of the column solve, then its result.
    bands: np.ndarray  # The lower and upper band of the column solve, as two channels.


# The places of a step's tensors among the addresses and the shapes. The six inputs come first.
ACROSS, DOWN, BANDS, FRONTS, BASE, GRAD, GRADS = range(6, 13)


@inline
def inputs_at(tensors: Addresses, shapes: np.ndarray, like: np.ndarray, i: int) -> Inputs:
    """The six tensors from that place on."""
    return Inputs(
        tensor_at(tensors, shapes, like, i),
        tensor_at(tensors, shapes, like, i + 1),
        tensor_at(tensors, shapes, like, i + 2),
        tensor_at(tensors, shapes, like, i + 3),
        tensor_at(tensors, shapes, like, i + 4),
        tensor_at(tensors, shapes, like, i + 5),
    )


@inline
def passes_at(tensors: Addresses, shapes: np.ndarray, like: np.ndarray) -> Passes:
    return Passes(
        tensor_at(tensors, shapes, like, ACROSS),
        tensor_at(tensors, shapes, like, DOWN),
        tensor_at(tensors, shapes, like, BANDS),
    )


def spare_planes(channels: int) -> int:
    return channels + 1


@routine
def _fill_right_sides(
    surface: Surface,
    inputs: Inputs,
    eps: float,
    index: int,
    span: Span,
    sides: Planes,
    to_prefetch: tuple[Planes, Planes, Planes],
) -> None:
    """Without the terms of LOD and AOS.

    Meanwhile the same rows of `to_prefetch`, two images and a plane, are fetched into the cache.
    """
    _, channels, _, width = inputs.u.shape
    values, varies = parameter(inputs.lam, index)
    lams, targets = (narrow(values), varies), narrow(image(inputs.target, index))
    w, gains, images, rhs = (
        narrow(surface.wx),
        narrow(surface.gain),
        narrow(surface.u),
        narrow(sides),
    )
    for y in range(span[0], span[1]):
        for x in range(0, width, LANES):
            prefetch(to_prefetch[2], y, x)
            for c in range(channels):
                prefetch(plane(to_prefetch[0], c), y, x)
                prefetch(plane(to_prefetch[1], c), y, x)
            for at in range(x, x + LANES, NARROW):
                gain, weights = gains[y, at], stencil(w, y, at)
                for c in range(channels):
                    u = plane(images, c)
                    force = diffusion(weights, u, y, at)
                    if inputs.target.size:
                        error = plane(targets, c)[y, at, width - at] - u[y, at]
                        pull = error / sqrt(error * error + eps) if eps > 0 else 2.0 * error
                        force += read(lams, y, at, width - at) * pull
                    plane(rhs, c)[y, at] = gain * force


@routine
def _add_cross_terms(
    surface: Surface, scheme: int, down: Planes, channels: int, span: Span, size: Size
) -> None:
    """Complete the right-hand sides of LOD and AOS. Those of AOS's columns go to `down`."""
    cross = plane(surface.spare, channels)
    for c in range(channels):
        u, rhs = plane(surface.u, c), plane(surface.spare, c)
        fill_cross_term(surface, u, cross, span, size)
        for y in range(span[0], span[1]):
            for x in range(0, size[1], LANES):
                gain = surface.gain[y, x]
                value = rhs[y, x] + gain * along(surface.wx, cross, y, x, X)
                if scheme == AOS:
                    gap = along(surface.wx, u, y, x, X) - along(surface.wy, u, y, x, Y)
                    plane(down, c)[y, x, size[1] - x] = 0.5 * value - 0.25 * gain * gap
                    value = 0.5 * value + 0.25 * gain * gap
                rhs[y, x] = value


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


@parallel
def row_pass(
    tensors: Addresses,
    shapes: np.ndarray,
    settings: Settings,
    halves: bool | None,
    crossed: int | None,
    rows: int,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Work on bands of `rows` rows.

    Forward, `across` gets u added where the column pass will not add it. Backward, which
    `grad` marks by not being empty, a·grad joins `down` as further channels.

    With `halves` the column solve is twisted, and `bands` takes only its ratios. `crossed` is the
    scheme if it has cross terms. What a None rules out in a test of its own is not compiled.
    """
    inputs, passes = inputs_at(tensors, shapes, scratch, 0), passes_at(tensors, shapes, scratch)
    fronts = tensor_at(tensors, shapes, scratch, FRONTS)
    grad = tensor_at(tensors, shapes, scratch, GRAD)
    _, channels, height, width = inputs.u.shape
    scheme, backward, twisted = settings.scheme, grad.size > 0, halves is not None
    theta = settings.theta
    per_half = bands_per_half(height, rows)
    per_image = 2 * per_half if twisted else (height + rows - 1) // rows
    mode = swap_float_mode(FLUSH_DENORMALS)
    together = per_half if twisted else 1  # A task is one band, or all bands of half an image.
    for task in range(first * together, last * together):
        index, band = task // per_image, task % per_image
        half, span = band // per_half, (band * rows, min((band + 1) * rows, height))
        if twisted:
            span = band_span(height, rows, half, band % per_half)
        window = open_window(scratch[row_scratch(width) :], span, HALO, width)
        around = widen(span, 1, (height, width))
        ahead = -rows - HALO if twisted and half else rows + HALO
        to_prefetch = image(inputs.target if inputs.target.size else inputs.u, index)
        to_prefetch = (
            shift(image(inputs.guide, index), ahead, 0) if inputs.guide.size else to_prefetch
        )
        surface = build_surface(window, inputs, settings, index, around, to_prefetch, False)
        across, down = image(passes.across, index), image(passes.down, index)
        size, bands = (channels, span, width), image(passes.bands, index)
        # To stay in the cache, right-hand sides replace the rows of u that have served.
        rhs = shift(surface.u, -HALO, 0) if scheme == DOUGLAS else surface.spare
        # What is eliminated at once needs no place outside the window.
        columns = rhs if twisted and scheme != AOS else down
        coming = image(grad, index) if backward else down, across, bands
        _fill_right_sides(surface, inputs, settings.eps, index, span, rhs, coming)
        if crossed is not None:
            _add_cross_terms(surface, crossed, columns, channels, span, (height, width))
        if halves is None:  # noqa: SIM102
            if scheme == EXPLICIT:
                _copy(rhs, surface.u, not backward, across, size)
                continue
        solved = across if scheme == AOS or backward else columns
        to_prefetch = plane(down, channels) if backward else shift(image(inputs.u, index), ahead, 0)
        solve_rows(row_bands(surface, theta), rhs, solved, (down, to_prefetch), scratch, size)
        if crossed is not None:  # noqa: SIM102
            if crossed == AOS and not backward:
                _copy(across, surface.u, True, across, size)
        if halves is not None:
            sources = columns if scheme == AOS else solved, image(grad, index)
            state, where = front(fronts, index, half), (channels, span, half)
            for x in range(0, width if band % per_half == 0 else 0, LANES):
                state[0, x] = 0.0
            advance(state, surface, theta, sources, (down, bands), where, passes.down.shape)
        else:
            fill_bands(surface.wy, surface.gain, theta, Y, bands, span, width)
            if backward:
                adjoint = plane(down, channels)
                multiply(surface.gain, image(grad, index), adjoint, channels, span, width)
            if backward and scheme != AOS:
                _copy(across, across, False, down, size)
    swap_float_mode(mode)


@parallel
def column_pass(
    tensors: Addresses, shapes: np.ndarray, strip: int, scratch: np.ndarray, first: int, last: int
) -> None:
    """Solve strips of columns of `down` in place, and add the base unless it is empty."""
    passes, base = passes_at(tensors, shapes, scratch), tensor_at(tensors, shapes, scratch, BASE)
    _, channels, height, width = passes.down.shape
    per_image = (width + strip - 1) // strip
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, x = task // per_image, task % per_image * strip
        lower, out = shift(image(passes.bands, index), 0, x), shift(image(passes.down, index), 0, x)
        bands = Bands(lower, lower, plane(lower, 1), UNIT_ROW_SUMS, 1.0)
        size = (channels, height, min(strip, width - x))
        eliminate(bands, out, out, bands.upper, scratch, size)
        substitute(out, bands.upper, shift(image(base, index), 0, x), 1.0 * (base.size > 0), size)
    swap_float_mode(mode)


@parallel
def retreat_pass(
    tensors: Addresses, shapes: np.ndarray, scratch: np.ndarray, first: int, last: int
) -> None:
    """The second half of a twisted column solve."""
    passes, base = passes_at(tensors, shapes, scratch), tensor_at(tensors, shapes, scratch, BASE)
    fronts = tensor_at(tensors, shapes, scratch, FRONTS)
    retreat((fronts, passes.bands, passes.down, base), scratch, first, last)
