"""The Thomas algorithm along rows, by turning LANES of them into vectors, a tile at a time.

Each tile is eliminated as soon as it is transposed, so that this hides the wait for the pivots.
"""

import numpy as np

from .jit import inline, routine
from .simd import (
    LANES,
    TILE,
    Planes,
    plane,
    prefetch,
    shift,
    splat,
    transpose_tile,
    turn_tile_back,
    view,
)
from .thomas import ON_FACES, ON_SAMPLES, UNIT_ROW_SUMS, Bands, Extent, pivot
from .window import Span

_GROUP = 4  # So many channels share one pass, and stay in the cache until it has come back.
_TILES = 5  # Three bands, and two for a tile that is not whole.


@routine
def row_scratch(n: int) -> int:
    """The scratch samples that `solve_rows` needs."""
    return (_TILES * TILE + (1 + _GROUP) * (n + 2 * TILE)) * LANES


@routine
def _copy_rows(source: Planes, target: Planes, rows: int, count: int) -> None:
    for y in range(rows):
        target[y, 0, count] = source[y, 0, count]


@routine
def _transpose_in(source: Planes, target: Planes, spare: Planes, rows: int, count: int) -> None:
    if rows < LANES or count < TILE:
        _copy_rows(source, spare, rows, min(count, TILE))
        source = spare
    transpose_tile(source, target)


@inline
def _transpose_back(source: Planes, target: Planes, spare: Planes, rows: int, count: int) -> None:
    whole = rows == LANES and count >= TILE
    turn_tile_back(source, target if whole else spare)
    if not whole:
        _copy_rows(spare, target, rows, min(count, TILE))


@routine
def _eliminate(
    bands: Bands, rhs: Planes, to_prefetch: Planes, scratch: np.ndarray, size: Extent
) -> None:
    channels, rows, n = size
    lower = view(scratch, 0, LANES, TILE * LANES)
    middle, upper, spare = plane(lower, 1), plane(lower, 2), plane(lower, 3)
    ratio = _turned(scratch, n)
    zero = carry = face = own = splat(rhs, 0.0)
    lag = 1 if bands.form == ON_SAMPLES else 0  # A face needs the weight after it.
    if lag:
        _transpose_in(bands.upper, upper, spare, rows, n)
        own = upper[0, 0]
    for c in range(channels):
        plane(ratio, 1 + c)[-1, 0] = zero
    for x in range(0, n, TILE):
        _transpose_in(shift(bands.lower, 0, x), lower, spare, rows, n - x)
        _transpose_in(shift(bands.upper, 0, x + lag), upper, spare, rows, n - x - lag)
        if bands.form < UNIT_ROW_SUMS:
            _transpose_in(shift(bands.middle, 0, x), middle, spare, rows, n - x)
        for i in range(min(TILE, n - x)):
            prefetch(bands.upper, LANES, (x + i) * LANES)
            before, after = lower[i, 0], upper[i, 0]
            if lag:
                after, own = after + own, after
            after = after if x + i < n - 1 else zero
            if bands.form >= ON_FACES:
                gain = -bands.factor * before
                before, after, face = gain * face, gain * after, after
            else:
                prefetch(bands.lower, LANES, (x + i) * LANES)
                prefetch(bands.middle, LANES, (x + i) * LANES)
                before = before if x + i else zero
            centre = zero + 1.0 if bands.form >= UNIT_ROW_SUMS else middle[i, 0]
            inverse, carry = pivot(before, centre, after, carry, bands.form)
            lower[i, 0], middle[i, 0], ratio[x + i, 0] = before * inverse, inverse, after * inverse
        for c in range(channels):
            values = shift(plane(ratio, 1 + c), x, 0)
            _transpose_in(shift(plane(rhs, c), 0, x), values, spare, rows, n - x)
            value = values[-1, 0]
            for i in range(TILE):
                prefetch(plane(to_prefetch, c), 0, (x + i) * LANES)
                values[i, 0] = value = values[i, 0] * middle[i, 0] - lower[i, 0] * value


@inline
def _turned(scratch: np.ndarray, n: int) -> Planes:
    """The ratios, and then each channel. There is room before and after the n vectors."""
    return view(scratch, (_TILES * TILE + 1) * LANES, LANES, (n + 2 * TILE) * LANES)


@routine
def _substitute(out: Planes, to_prefetch: Planes, scratch: np.ndarray, size: Extent) -> None:
    channels, rows, n = size
    ratio, spare = _turned(scratch, n), view(scratch, 3 * TILE * LANES, LANES, 0)
    for c in range(1 + channels):
        for x in range(n, n + TILE):
            plane(ratio, c)[x, 0] = 0.0
    for x in range((n - 1) // TILE * TILE, -1, -TILE):
        for c in range(channels):
            values = shift(plane(ratio, 1 + c), x, 0)
            value = values[TILE, 0]
            for i in range(TILE - 1, -1, -1):
                prefetch(plane(to_prefetch, c), 0, (n - 1 - x - i) * LANES)
                values[i, 0] = value = values[i, 0] - ratio[x + i, 0] * value
            _transpose_back(values, shift(plane(out, c), 0, x), spare, rows, n - x)


@inline
def _at(planes: Planes, c: int, y: int) -> Planes:
    return shift(plane(planes, c), y, 0)


@routine
def solve_rows(
    bands: Bands,
    rhs: Planes,
    out: Planes,
    to_prefetch: tuple[Planes, Planes],
    scratch: np.ndarray,
    size: tuple[int, Span, int],
) -> None:
    """Solve along a span of rows, given the channels and the width.

    On the way there and on the way back, the same rows of one of `to_prefetch` are fetched.
    """
    channels, (top, bottom), n = size
    for y in range(top, bottom, LANES):
        lower, middle = shift(bands.lower, y, 0), shift(bands.middle, y, 0)
        part = Bands(lower, middle, shift(bands.upper, y, 0), bands.form, bands.factor)
        for c in range(0, channels, _GROUP):
            group = min(_GROUP, channels - c), min(LANES, bottom - y), n
            _eliminate(part, _at(rhs, c, y), _at(to_prefetch[0], c, y), scratch, group)
            _substitute(_at(out, c, y), _at(to_prefetch[1], c, y), scratch, group)
