"""The last pass of a 2-D step's backward: from the solves' adjoints to every gradient.

L is symmetric, so S = (I − θaL)⁻¹ satisfies aSᵀ = Sa. Adjoints are therefore carried times
the gain and pass through the forward solves: p₂ = S₂(a·grad), and p₁ = S₁p₂, or S₁(a·grad) in
AOS. With y₁ and y₂ the results of the forward solves, a² times the gradient of a is
p₁y₁ + p₂(y₂ − y₁), or p₁y₁ + p₂y₂ in AOS.

Each stage needs its predecessor's rows on both sides, so it lags one row behind, and the window
slides from band to band with the rows that are still needed.
"""

from typing import NamedTuple

import numpy as np

from ...settings import AOS, EXPLICIT, Settings
from ..arrays import Addresses, tensor_at
from ..jit import inline, routine
from ..parallel import parallel
from ..rows import row_scratch, solve_rows
from ..simd import FLUSH_DENORMALS, LANES, Planes, plane, prefetch, shift, splat, swap_float_mode
from ..window import Shape, Size, Span, image, mirror, open_window, parameter, read, slide
from .forward import GRAD, GRADS, inputs_at, passes_at
from .metric_adjoint import Sums, guide_gradient, metric_gradient, open_sums, sums_scratch
from .stencils import X, Y, along, diffusion, face, flow, mixed, spread, stencil
from .surface import (
    Inputs,
    Surface,
    build_surface,
    fill_cross_term,
    multiply,
    row_bands,
    surface_planes,
)

HALO = 4


class _Adjoints(NamedTuple):
    """Each has a plane for every channel. Those of the passes are whole images, without ghosts."""

    y1: Planes
    y2: Planes
    p2: Planes
    p1: Planes
    force: Planes  # The gradients of the bracket that the gain multiplies, of L₁u and of L₂u.
    ux: Planes
    uy: Planes
    cross: Planes  # c L₂u


def spare_planes(channels: int) -> int:
    return 5 * channels + 2


@routine
def _split_adjoint(
    surface: Surface, adjoints: _Adjoints, c: int, scheme: int, span: Span, size: Size
) -> None:
    """In LOD and AOS the terms of the right-hand side have different adjoints."""
    p1, p2, share = plane(adjoints.p1, c), plane(adjoints.p2, c), 0.5 if scheme == AOS else 0.0
    force, ux, uy = plane(adjoints.force, c), plane(adjoints.ux, c), plane(adjoints.uy, c)
    for y in range(span[0], span[1]):
        for x in range(0, size[1], LANES):
            gap = share * (p2[y, x, size[1] - x] - p1[y, x])
            force[y, x], ux[y, x] = p1[y, x] + gap, p1[y, x] + 0.5 * gap
    mirror(force, 1.0, span, size)
    mirror(ux, 1.0, span, size)
    for y in range(span[0], span[1]):
        for x in range(0, size[1], LANES):
            through_cross = surface.cross[y, x] * along(surface.wx, force, y, x, X)
            uy[y, x] = 2.0 * force[y, x] - ux[y, x] + through_cross
    mirror(uy, 1.0, span, size)


@inline
def _sum_solves(
    adjoints: _Adjoints, sums: Sums, settings: Settings, y: int, shape: Shape, to_prefetch: Planes
) -> None:
    """Start a row's sums with what the solves contribute."""
    (_, channels, height, width), scheme = shape, settings.scheme
    below = min(y + 1, height - 1)
    for x in range(0, width, LANES):
        count = width - x
        wx = wy = gain = splat(sums.wx, 0.0)
        for c in range(channels):
            p1, y1 = plane(adjoints.p1, c), plane(adjoints.y1, c)
            first = y1[y, x, count]
            prefetch(plane(to_prefetch, c), y, x)
            gain += p1[y, x] * first
            if scheme != EXPLICIT:
                p2, y2 = plane(adjoints.p2, c), plane(adjoints.y2, c)
                adjoint, second = p2[y, x, count], y2[y, x, count]
                wx += (p1[y, x + 1] - p1[y, x]) * (y1[y, x + 1, count - 1] - first)
                wy += (p2[below, x, count] - adjoint) * (y2[below, x, count] - second)
                gain += adjoint * (second if scheme == AOS else second - first)
        sums.wx[0, x], sums.wy[0, x] = settings.theta * wx, settings.theta * wy
        sums.gain[0, x] = gain


@inline
def _sum_forces(
    surface: Surface, adjoints: _Adjoints, sums: Sums, y: int, shape: Shape, crossed: int | None
) -> None:
    """Add what the right-hand side contributes."""
    _, channels, _, width = shape
    for x in range(0, width, LANES):
        wx, wy = sums.wx[0, x], sums.wy[0, x]
        wm = cross = splat(sums.wx, 0.0)
        for c in range(channels):
            u, p = plane(surface.u, c), plane(adjoints.force, c)
            wm += spread(p, y, x, X) * spread(u, y, x, Y) + spread(p, y, x, Y) * spread(u, y, x, X)
            if crossed is not None:
                wx += face(plane(adjoints.ux, c), u, y, x, X)
                wx += face(p, plane(adjoints.cross, c), y, x, X)
                wy += face(plane(adjoints.uy, c), u, y, x, Y)
                cross += along(surface.wy, u, y, x, Y) * along(surface.wx, p, y, x, X)
            else:
                wx, wy = wx + face(p, u, y, x, X), wy + face(p, u, y, x, Y)
                prefetch(plane(adjoints.y1, c), y + 1, x)
                prefetch(plane(adjoints.y2, c), y + 2, x)
        sums.wx[0, x], sums.wy[0, x], sums.wm[0, x], sums.cross[0, x] = wx, wy, wm, cross


@routine
def _image_gradient(
    surface: Surface,
    adjoints: _Adjoints,
    arrays: tuple[Inputs, Inputs, np.ndarray],
    where: tuple[int, Span],
    crossed: int | None,
) -> None:
    """The gradients of u, with the metric held fixed, and of the target."""
    (inputs, grads, grad), (index, span) = arrays, where
    (_, channels, _, width), lams = grad.shape, parameter(inputs.lam, index)
    incoming, out = image(grad, index), image(grads.u, index)
    to_target, has_target = image(grads.target, index), inputs.target.size > 0
    for y in range(span[0], span[1]):
        for x in range(0, width, LANES):
            count, weights = width - x, stencil(surface.wx, y, x)
            twice = 2.0 * read(lams, y, x, count)
            for c in range(channels):
                prefetch(plane(out, c), y + 1, x)
                p = plane(adjoints.force, c)
                if crossed is not None:
                    value = flow(weights[0], plane(adjoints.ux, c), y, x, X) + mixed(
                        weights, p, y, x
                    )
                    value += flow(weights[1], plane(adjoints.uy, c), y, x, Y)
                else:
                    value = diffusion(weights, p, y, x)
                if grads.target.size:
                    prefetch(plane(to_target, c), y + 1, x)
                    plane(to_target, c)[y, x, count] = twice * p[y, x]
                if has_target:
                    value -= twice * p[y, x]
                plane(out, c)[y, x, count] = plane(incoming, c)[y, x, count] + value


@inline
def _sum_pulls(
    surface: Surface, force: Planes, target: Planes, sums: Sums, y: int, shape: Shape
) -> None:
    _, channels, _, width = shape
    for x in range(0, width, LANES):
        lam = splat(force, 0.0)
        for c in range(channels):
            error = plane(target, c)[y, x, width - x] - plane(surface.u, c)[y, x]
            lam += plane(force, c)[y, x] * error
        sums.lam[0, x] = 2.0 * lam


@inline
def _lagging(span: Span, by: int, height: int) -> Span:
    return max(span[0] - by, 0), span[1] - by if span[1] < height else height


@parallel
def gradient_pass(
    tensors: Addresses,
    shapes: np.ndarray,
    settings: Settings,
    crossed: int | None,
    rows: int,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill the gradients on bands of `rows` rows, given y₁ in `across`, and y₂ and p₂ in `down`.

    Those of the images are left out if they are empty. `crossed` is as in `row_pass`.
    """
    inputs = inputs_at(tensors, shapes, scratch, 0)
    grads = inputs_at(tensors, shapes, scratch, GRADS)
    passes, grad = passes_at(tensors, shapes, scratch), tensor_at(tensors, shapes, scratch, GRAD)
    shape = _, channels, height, width = inputs.u.shape
    size, scheme = (height, width), settings.scheme
    per_image, memory = (height + rows - 1) // rows, scratch[row_scratch(width) :]
    sums = open_sums(memory, width)
    mode = swap_float_mode(FLUSH_DENORMALS)
    # To start within an image, the end of the band before is done again, with no output.
    for task in range(first - (first % per_image > 0), last):
        index, top = task // per_image, task % per_image * rows
        span = (top if task >= first else top + rows - HALO, min(top + rows, height))
        window = open_window(memory[sums_scratch(width) :], (top, top + rows), HALO, width)
        y1 = image(passes.across, index)
        y2 = image(passes.down, index)
        incoming = image(grad, index)
        p2 = plane(y2, channels)
        source = incoming if scheme in (EXPLICIT, AOS) else p2
        surface = build_surface(window, inputs, settings, index, span, source, True)
        p1 = surface.spare
        adjoints = _Adjoints(y1, y2, p2, p1, p1, p1, p1, p1)
        if crossed is not None:
            force, ux = plane(p1, channels), plane(p1, 2 * channels)
            uy, cross = plane(p1, 3 * channels), plane(p1, 4 * channels)
            adjoints = _Adjoints(y1, y2, p2, p1, force, ux, uy, cross)

        if scheme in (EXPLICIT, AOS):
            multiply(surface.gain, incoming, p1, channels, span, width)
            source = p1
        if scheme != EXPLICIT:
            to_prefetch = incoming, shift(image(inputs.u, index), rows, 0)
            bands = row_bands(surface, settings.theta)
            solve_rows(bands, source, p1, to_prefetch, scratch, (channels, span, width))
        near = _lagging(span, 1 if task >= first else 0, height)[0], _lagging(span, 1, height)[1]
        for c in range(channels):
            mirror(plane(p1, c), 1.0, span, size)
            if crossed is not None:
                _split_adjoint(surface, adjoints, c, scheme, span, size)
                fill_cross_term(surface, plane(surface.u, c), plane(adjoints.cross, c), near, size)

        for y in range(near[0], near[1]):
            _sum_solves(adjoints, sums, settings, y, shape, image(inputs.target, index))
            _sum_forces(surface, adjoints, sums, y, shape, crossed)
            if inputs.target.size:
                _sum_pulls(surface, adjoints.force, image(inputs.target, index), sums, y, shape)
            metric_gradient(surface, sums, settings, (inputs, grads), (index, y), task >= first)
        for i in range(3):
            mirror(plane(surface.structure, i), -1.0, near, size)

        if task >= first:
            done, own = _lagging(span, 2, height), inputs.guide.size == 0
            if grads.u.size:
                _image_gradient(surface, adjoints, (inputs, grads, grad), (index, done), crossed)
            if (to_guide := grads.u if own else grads.guide).size:
                out, fluxes = image(to_guide, index), plane(p1, 5 * channels)
                guide_gradient(surface, fluxes, settings.central, out, own, done, size)
        if span[1] < height:
            kept = (
                surface_planes(channels, inputs.guide.shape[1])
                + (1 if crossed is None else 4) * channels
            )
            slide(window, kept, span[1], rows, HALO, width)
    swap_float_mode(mode)
