"""The Thomas algorithm, with one system in each lane."""

from typing import NamedTuple

import numpy as np

from .jit import inline, routine
from .simd import (
    LANES,
    Planes,
    Vector,
    plane,
    prefetch,
    splat,
    view,
)

# What `Bands.middle` holds. Given row sums, a diffusion matrix is eliminated without a
# single subtraction of like signs, so that no time step is too large for float32.
DIAGONAL, ROW_SUMS, UNIT_ROW_SUMS = range(3)
# In these forms too the rows sum to one. `lower` holds each row's gain, and `upper` weights: those
# of the faces after the samples, or those of the samples, of which a face takes the sum.
ON_FACES, ON_SAMPLES = range(3, 5)

_AHEAD = 2  # Rows. The hardware prefetcher does not follow a strip from row to row.

Extent = tuple[int, int, int]
"""Channels, height and width."""


class Bands(NamedTuple):
    lower: Planes
    middle: Planes
    upper: Planes
    form: int
    factor: float
    """Of the weights, in the forms that have them."""


@inline
def pivot(
    lower: Vector, middle: Vector, upper: Vector, carry: Vector, form: int
) -> tuple[Vector, Vector]:
    """A row's reciprocal pivot, and what it carries to the next row."""
    rest = middle - lower * carry
    inverse = 1.0 / (rest if form == DIAGONAL else rest - upper)
    return inverse, (upper if form == DIAGONAL else rest) * inverse


@routine
def column_scratch(width: int) -> int:
    """The scratch samples that `eliminate` needs."""
    return 4 * (width + LANES)


@routine
def eliminate(
    bands: Bands, rhs: Planes, out: Planes, ratio: Planes, scratch: np.ndarray, size: Extent
) -> None:
    """Sweep down the columns, a whole row at a time; `substitute` must follow.

    `out` may be `rhs`, and `ratio` may be the upper band.
    """
    channels, n, width = size
    zero, row = splat(rhs, 0.0), view(scratch, 0, (width + LANES - 1) // LANES * LANES, 0)
    for y in range(n):
        for x in range(0, width, LANES):
            count = width - x
            prefetch(bands.lower, y + _AHEAD, x)
            prefetch(bands.upper, y + _AHEAD, x)
            lower, carry = (bands.lower[y, x, count], row[0, x]) if y > 0 else (zero, zero)
            middle = zero + 1.0 if bands.form >= UNIT_ROW_SUMS else bands.middle[y, x, count]
            upper = bands.upper[y, x, count] if y < n - 1 else zero
            if bands.form >= ON_FACES:
                if bands.form == ON_SAMPLES and y < n - 1:
                    upper += bands.upper[y + 1, x, count]
                gain = -bands.factor * bands.lower[y, x, count]
                lower, row[3, x] = gain * row[3, x] if y > 0 else zero, upper
                upper *= gain
            inverse, row[0, x] = pivot(lower, middle, upper, carry, bands.form)
            row[1, x], row[2, x], ratio[y, x, count] = inverse, lower * inverse, upper * inverse
        for c in range(channels):
            source, result = plane(rhs, c), plane(out, c)
            for x in range(0, width, LANES):
                prefetch(source, y + _AHEAD, x)
                prefetch(result, y + _AHEAD, x)
                value = source[y, x, width - x] * row[1, x]
                if y > 0:
                    value -= row[2, x] * result[y - 1, x, width - x]
                result[y, x, width - x] = value


@routine
def substitute(out: Planes, ratio: Planes, base: Planes, share: float, size: Extent) -> None:
    """Sweep back up the columns. Unless `share` is zero, leave share · (base + solution)."""
    channels, n, width = size
    for y in range(n - 1, -1, -1):
        for c in range(channels):
            result, start = plane(out, c), plane(base, c)
            for x in range(0, width, LANES):
                count = width - x
                value = result[y, x, count]
                prefetch(result, y - 1 - _AHEAD, x)
                prefetch(start, y - _AHEAD, x)
                if y > 0:
                    result[y - 1, x, count] -= ratio[y - 1, x, count] * value
                if share != 0:
                    result[y, x, count] = share * (start[y, x, count] + value)
