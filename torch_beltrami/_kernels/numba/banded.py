"""Banded elimination with row exchanges, real or complex, on several systems side by side.

Each system waits for its own divisions, so a few of them taking turns keep the processor busy.
"""

import numpy as np
from torch import Tensor

from . import threads
from .arrays import as_array
from .jit import inline, kernel

_GROUP = 4


@inline
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@inline
def _reciprocal(z: complex) -> complex:
    """Numba's complex division raises on zero, and this does not."""
    scale = np.reciprocal(_size(z))
    unit = z * scale
    return unit.conjugate() * (scale / (unit.real * unit.real + unit.imag * unit.imag))


@kernel
def _eliminate(
    rows: np.ndarray, band: tuple[int, ...], out: np.ndarray, first: int, last: int
) -> None:
    """`rows` is used up. The length of `band`, 2k + 1, is known to the compiler."""
    n, width = rows.shape[1], len(band)
    k = width // 2
    for group in range(first, last):
        start, stop = group * _GROUP, min((group + 1) * _GROUP, len(rows))
        for s in range(start, stop):
            for i in range(min(k, n)):  # From here on, a row starts in the column being cleared.
                for j in range(width):
                    rows[s, i, j] = rows[s, i, j + k - i] if j + k - i < width else 0
        for i in range(n):
            for s in range(start, stop):
                best = i
                for r in range(i + 1, min(i + k + 1, n)):
                    best = r if _size(rows[s, r, 0]) > _size(rows[s, best, 0]) else best
                for j in range(width + 1):
                    rows[s, i, j], rows[s, best, j] = rows[s, best, j], rows[s, i, j]
                inverse = rows[s, i, 0] = _reciprocal(rows[s, i, 0])
                for r in range(i + 1, min(i + k + 1, n)):
                    factor = rows[s, r, 0] * inverse
                    for j in range(1, width):
                        rows[s, r, j - 1] = rows[s, r, j] - factor * rows[s, i, j]
                    rows[s, r, width - 1] = 0
                    rows[s, r, width] -= factor * rows[s, i, width]
        for i in range(n - 1, -1, -1):
            for s in range(start, stop):
                value = rows[s, i, width]
                for j in range(1, width):
                    if i + j < n:
                        value -= rows[s, i, j] * out[s, i + j]
                out[s, i] = value * rows[s, i, 0]


def banded(rows: Tensor) -> Tensor:
    """Each row of (..., n, 2k + 2) is its band, then its right-hand side. Overwrites them."""
    out = rows.new_empty(rows.shape[:-1])
    systems = as_array(rows).reshape(-1, *rows.shape[-2:])
    band, result = (0,) * (rows.shape[-1] - 1), as_array(out).reshape(systems.shape[:2])

    def work(first: int, last: int) -> None:
        _eliminate(systems, band, result, first, last)

    threads.share(work, -(-len(systems) // _GROUP), threads.thread_count(rows.numel()))
    return out
