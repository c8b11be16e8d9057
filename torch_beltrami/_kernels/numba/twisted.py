"""A column solve that keeps pace with the rows being produced.

The upper half of an image is eliminated downwards and the lower half upwards, each band as
soon as it exists and while it is still in the cache. That halves the memory traffic of a step,
but has work for only two threads an image.

A *front* is the state of one half: a row with the pivots' carry, then a row for each channel.
"""

import numpy as np

from .jit import inline, kernel, routine
from .simd import FLUSH_DENORMALS, LANES, Planes, plane, splat, swap_float_mode, view
from .thomas import UNIT_ROW_SUMS, pivot
from .window import Span, image


def new_fronts(u: np.ndarray) -> np.ndarray:
    batch, channels, _, width = u.shape
    return np.zeros((batch, 2, 1 + channels, -(-width // LANES) * LANES), u.dtype)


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
    state: Planes,
    half: int,
    bands: Planes,
    rhs: Planes,
    outputs: tuple[Planes, Planes],
    size: tuple[int, Span, int],
) -> None:
    """Eliminate a span of rows. The outputs take the reduced right-hand sides and ratios."""
    (out, ratio), (channels, span, width) = outputs, size
    one = splat(state, 1.0)
    for i in range(span[1] - span[0]):
        y = span[1] - 1 - i if half else span[0] + i
        for x in range(0, width, LANES):
            count, behind, ahead = width - x, plane(bands, half)[y, x], plane(bands, 1 - half)[y, x]
            inverse, state[0, x] = pivot(behind, one, ahead, state[0, x], UNIT_ROW_SUMS)
            ratio[y, x, count] = ahead * inverse
            for c in range(channels):
                value = (plane(rhs, c)[y, x, count] - behind * state[1 + c, x]) * inverse
                state[1 + c, x] = plane(out, c)[y, x, count] = value


@kernel
def retreat(arrays: tuple[np.ndarray, ...], scratch: np.ndarray, first: int, last: int) -> None:
    """Join the two halves of each image, substitute outwards in one, and add the base."""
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
                inner[c, x] = (other[1 + c, x] - across * own[1 + c, x]) * inverse
        start, stop, step = (height // 2, height, 1) if half else (height // 2 - 1, -1, -1)
        for y in range(start, stop, step):
            for x in range(0, width, LANES):
                count, factor = width - x, ratio[y, x, width - x]
                for c in range(channels):
                    value = plane(out, c)[y, x, count] - factor * inner[c, x]
                    inner[c, x] = value
                    plane(out, c)[y, x, count] = plane(base, c)[y, x, count] + value
    swap_float_mode(mode)
