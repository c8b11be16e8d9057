"""A column solve that keeps pace with the rows being produced.

The upper half of an image is eliminated downwards and the lower half upwards, each band as
soon as it exists and while it is still in the cache. That halves the memory traffic of a step,
but has work for only two threads an image.

A *front* is the state of one half: a row with the pivots' carry, two with the current row's
factors, and for each channel its innermost row.
"""

import numpy as np

from ..jit import inline, routine
from ..simd import FLUSH_DENORMALS, LANES, Planes, plane, shift, splat, swap_float_mode, view
from ..thomas import UNIT_ROW_SUMS, pivot
from ..window import Shape, Span, image
from .stencils import face_weights
from .surface import Surface


def fronts_shape(batch: int, channels: int, width: int) -> Shape:
    return batch, 2, 3 + channels, (width // LANES + 2) * LANES


@routine
def bands_per_half(height: int, rows: int) -> int:
    return (height - height // 2 + rows - 1) // rows


@routine
def band_span(height: int, rows: int, half: int, band: int) -> Span:
    """Bands count from the outer edge of their half. The last of the upper may be empty."""
    if half == 0:
        return band * rows, min((band + 1) * rows, height // 2)
    return max(height - (band + 1) * rows, height // 2), height - band * rows


@inline
def front(fronts: np.ndarray, index: int, half: int) -> Planes:
    return plane(image(fronts, index), half)


@routine
def advance(
    front: Planes,
    surface: Surface,
    theta: float,
    sources: tuple[Planes, Planes],
    outputs: tuple[Planes, Planes],
    where: tuple[int, Span, int],
    shape: Shape,
) -> None:
    """Eliminate a span of rows. The outputs take the reduced right-hand sides and ratios.

    If the first has further channels, they take those of the second source times the gain.
    """
    (out, ratio), (channels, span, half), (_, planes, height, width) = outputs, where, shape
    one, step = splat(front, 1.0), -1 if half else 1
    for i in range(span[1] - span[0]):
        y = span[1] - 1 - i if half else span[0] + i
        for x in range(0, width, LANES):
            gain, weights = -theta * surface.gain[y, x], face_weights(surface.wy, y, x, (step, 0))
            behind, ahead = gain * weights[0], gain * weights[1]
            inverse, front[0, x] = pivot(behind, one, ahead, front[0, x], UNIT_ROW_SUMS)
            front[1, x], front[2, x] = inverse, behind * inverse
            ratio[y, x, width - x] = ahead * inverse
        for c in range(planes):
            source, result = plane(sources[c // channels], c % channels), plane(out, c)
            if c == channels:
                for x in range(0, width, LANES):
                    front[1, x] *= surface.gain[y, x]
            before = shift(result, y - step, 0) if 0 <= y - step < height else shift(front, 2, 0)
            for x in range(0, width, LANES):
                count = width - x
                value = source[y, x, count] * front[1, x] - front[2, x] * before[0, x, count]
                result[y, x, count] = value
            if y == height // 2 - 1 + half:  # The other half's thread needs this row later.
                for x in range(0, width, LANES):
                    front[3 + c, x] = result[y, x, width - x]


@routine
def retreat(arrays: tuple[np.ndarray, ...], scratch: np.ndarray, first: int, last: int) -> None:
    """Join the two halves of each image, substitute outwards in one, and add any base."""
    fronts, ratios, results, bases = arrays
    _, channels, height, width = results.shape
    inner = view(scratch, 0, fronts.shape[3], 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        index, half = task // 2, task % 2
        own, other = front(fronts, index, half), front(fronts, index, 1 - half)
        ratio, out, base = image(ratios, index), image(results, index), image(bases, index)
        for x in range(0, width, LANES):
            across = ratio[height // 2 - half, x, width - x]
            inverse = 1.0 / (other[0, x] - across * own[0, x])
            for c in range(channels):
                inner[c, x] = (other[3 + c, x] - across * own[3 + c, x]) * inverse
        start, stop, step = (height // 2, height, 1) if half else (height // 2 - 1, -1, -1)
        for y in range(start, stop, step):
            for c in range(channels):
                for x in range(0, width, LANES):
                    count = width - x
                    value = plane(out, c)[y, x, count] - ratio[y, x, count] * inner[c, x]
                    inner[c, x] = value
                    if bases.size:
                        value += plane(base, c)[y, x, count]
                    plane(out, c)[y, x, count] = value
    swap_float_mode(mode)
