"""Banded elimination with row exchanges, real or complex, on several systems side by side.

Each system waits for its own divisions, so a few of them taking turns keep the processor busy.
"""

import math

import numpy as np
from torch import Tensor

from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import inline, kernel
from .runtime import threads

_GROUP = 8


@inline
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@inline
def _reciprocal(z: complex) -> complex:
    """Numba's complex division raises on zero, and this does not."""
    scale = np.reciprocal(_size(z))
    unit = z * scale
    return unit.conjugate() * (scale / (unit.real * unit.real + unit.imag * unit.imag))


@inline
def _eliminate(rows: np.ndarray, count: int, width: int) -> None:
    """Each of `rows[i, :count]` is a band of 2k + 1, then a right-hand side, which becomes x."""
    n, k = len(rows), width // 2
    for s in range(count):
        for i in range(min(k, n)):  # From here on, a row starts in the column being cleared.
            for j in range(width):
                rows[i, s, j] = rows[i, s, j + k - i] if j + k - i < width else 0
    for i in range(n):
        for s in range(count):
            best = i
            for r in range(i + 1, min(i + k + 1, n)):
                best = r if _size(rows[r, s, 0]) > _size(rows[best, s, 0]) else best
            for j in range(width + 1):
                rows[i, s, j], rows[best, s, j] = rows[best, s, j], rows[i, s, j]
            inverse = rows[i, s, 0] = _reciprocal(rows[i, s, 0])
            for r in range(i + 1, min(i + k + 1, n)):
                factor = rows[r, s, 0] * inverse
                for j in range(1, width):
                    rows[r, s, j - 1] = rows[r, s, j] - factor * rows[i, s, j]
                rows[r, s, width - 1] = 0
                rows[r, s, width] -= factor * rows[i, s, width]
    for i in range(n - 1, -1, -1):
        for s in range(count):
            value = rows[i, s, width]
            for j in range(1, width):
                if i + j < n:
                    value -= rows[i, s, j] * rows[i + j, s, width]
            rows[i, s, width] = value * rows[i, s, 0]


@kernel
def _solve(
    system: tuple[np.ndarray, ...],
    places: np.ndarray,
    band: tuple[int, ...],
    rows: np.ndarray,
    out: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Arrays are (outer, n, inner). The length of `band`, 2k + 1, is known to the compiler."""
    (lower, diag, upper, rhs), (outer, n, inner), width = system, out.shape, len(band)
    for group in range(first, last):
        count = min(_GROUP, outer * inner - group * _GROUP)
        for top in range(0, n, _GROUP):  # Square blocks suit the cache along either axis.
            for s in range(count):
                a, b = divmod(group * _GROUP + s, inner)
                for i in range(top, min(top + _GROUP, n)):
                    row, source = rows[places[i], s], (a, i, b)
                    for j in range(width):
                        row[j] = 0
                    row[width // 2], row[width] = diag[source], rhs[source]
                    if i > 0 or width > 3:
                        row[width // 2 + places[i - 1] - places[i]] += lower[source]
                    if i < n - 1 or width > 3:
                        row[width // 2 + places[i + 1 - n] - places[i]] += upper[source]
        _eliminate(rows, count, width)
        for top in range(0, n, _GROUP):
            for s in range(count):
                a, b = divmod(group * _GROUP + s, inner)
                for i in range(top, min(top + _GROUP, n)):
                    out[a, i, b] = rows[places[i], s, width]


def pivoted(
    lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor, dim: int, periodic: bool
) -> Tensor:
    """In the order 0, n−1, 1, n−2, … a ring has five bands."""
    n = rhs.shape[dim]
    shape, i = (math.prod(rhs.shape[:dim]), n, -1), np.arange(n)
    places = np.minimum(2 * i, 2 * (n - i) - 1) if periodic else i
    system = tuple(as_array(x.expand_as(rhs)).reshape(shape) for x in (lower, diag, upper, rhs))
    out, band = allocate(rhs), (0,) * (5 if periodic else 3)
    result, count = out.numpy().reshape(shape), rhs.numel() // n

    def work(first: int, last: int) -> None:
        size = n, min(_GROUP, count), len(band) + 1
        rows = threads.scratch(math.prod(size), result.dtype)[: math.prod(size)].reshape(size)
        _solve(system, places, band, rows, result, first, last)

    threads.share(work, -(-count // _GROUP), threads.thread_count(rhs.numel()))
    return out
