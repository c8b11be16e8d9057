"""The Thomas algorithm, with one system in each lane."""

from typing import NamedTuple

import numpy as np

from .jit import routine
from .simd import LANES, Planes, peek, plane, poke, shift, splat, transpose_tile, view

# What `Bands.middle` holds. Given row sums, a diffusion matrix is eliminated without a
# single subtraction of like signs, so that no time step is too large for float32.
DIAGONAL, ROW_SUMS, UNIT_ROW_SUMS = range(3)

GROUP = 2 * LANES  # Rows solved at once: two vectors hide the latency of the division.


class Bands(NamedTuple):
    lower: Planes
    middle: Planes
    upper: Planes
    form: int


@routine
def eliminate(
    bands: Bands, rhs: Planes, out: Planes, ratio: Planes, carry: Planes, size: tuple[int, int, int]
) -> None:
    """Sweep down the columns. `out` may be `rhs`, and `ratio` may be the upper band."""
    channels, n, width = size
    zero = splat(rhs, 0.0)
    for y in range(n):
        for x in range(0, width, LANES):
            count = width - x
            lower = bands.lower[y, x, count] if y > 0 else zero
            upper = bands.upper[y, x, count] if y < n - 1 else zero
            rest = zero + 1.0 if bands.form == UNIT_ROW_SUMS else bands.middle[y, x, count]
            if y > 0:
                rest -= lower * carry[0, x]
            inverse = 1.0 / (rest if bands.form == DIAGONAL else rest - upper)
            carry[0, x] = (upper if bands.form == DIAGONAL else rest) * inverse
            ratio[y, x, count] = upper * inverse
            for c in range(channels):
                result = plane(out, c)
                above = result[y - 1, x, count] if y > 0 else zero
                result[y, x, count] = (plane(rhs, c)[y, x, count] - lower * above) * inverse


@routine
def substitute(
    out: Planes, ratio: Planes, base: Planes, add: bool, size: tuple[int, int, int]
) -> None:
    """Sweep back up the columns. With `add`, leave base + solution."""
    channels, n, width = size
    for y in range(n - 1, 0, -1):
        for x in range(0, width, LANES):
            count = width - x
            factor = ratio[y - 1, x, count]
            for c in range(channels):
                result = plane(out, c)
                below = result[y, x, count]
                result[y - 1, x, count] = result[y - 1, x, count] - factor * below
                if add:
                    result[y, x, count] = plane(base, c)[y, x, count] + below
    for c in range(channels if add else 0):
        for x in range(0, width, LANES):
            result, count = plane(out, c), width - x
            result[0, x, count] = plane(base, c)[0, x, count] + result[0, x, count]


@routine
def transpose(source: Planes, target: Planes, height: int, width: int) -> None:
    for y in range(0, height, LANES):
        for x in range(0, width, LANES):
            if y + LANES <= height and x + LANES <= width:
                transpose_tile(shift(source, y, x), shift(target, x, y))
            else:
                for i in range(y, min(y + LANES, height)):
                    for j in range(x, min(x + LANES, width)):
                        poke(target, j, i, peek(source, i, j))


@routine
def row_scratch(channels: int, n: int) -> int:
    """The scratch samples that `solve_rows` needs."""
    return (channels + 4) * (n + 1) * GROUP


@routine
def solve_rows(
    bands: Bands, rhs: Planes, out: Planes, scratch: np.ndarray, size: tuple[int, int, int]
) -> None:
    """Solve along the rows, by turning a few at a time into columns that stay in cache."""
    channels, height, n = size
    carry = view(scratch, 0, GROUP, (n + 1) * GROUP)
    turned = Bands(plane(carry, 1), plane(carry, 2), plane(carry, 3), bands.form)
    work = plane(carry, 4)
    for y in range(0, height, GROUP):
        rows = min(GROUP, height - y)
        transpose(shift(bands.lower, y, 0), turned.lower, rows, n)
        transpose(shift(bands.upper, y, 0), turned.upper, rows, n)
        if bands.form != UNIT_ROW_SUMS:
            transpose(shift(bands.middle, y, 0), turned.middle, rows, n)
        for c in range(channels):
            transpose(shift(plane(rhs, c), y, 0), plane(work, c), rows, n)
        group = (channels, n, LANES if rows <= LANES else GROUP)
        eliminate(turned, work, work, turned.upper, carry, group)
        substitute(work, turned.upper, work, False, group)
        for c in range(channels):
            transpose(plane(work, c), shift(plane(out, c), y, 0), n, rows)
