"""The batched tridiagonal solve."""

import numpy as np
from torch import Tensor

from ..layout import solve_broadcast
from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import kernel
from .rows import row_scratch, solve_rows
from .runtime import threads
from .simd import FLUSH_DENORMALS, LANES, shift, swap_float_mode, view
from .thomas import (
    DIAGONAL,
    ROW_SUMS,
    Bands,
    column_scratch,
    eliminate,
    substitute,
)

_Arrays = tuple[np.ndarray, ...]
_WIDEST_STRIP = 512


def strip_width(width: int, thread_count: int) -> int:
    """Columns per task: long enough runs for the prefetcher, and a strip for every thread."""
    strips = -(-width // (_WIDEST_STRIP * thread_count)) * thread_count
    return -(-width // (strips * LANES)) * LANES


@kernel
def _along_rows(arrays: _Arrays, form: int, scratch: np.ndarray, first: int, last: int) -> None:
    lower, middle, upper, rhs, out = arrays
    _, channels, rows, n, _ = rhs.shape
    groups = (rows + LANES - 1) // LANES
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        image, y = task // groups, task % groups * LANES
        at, start = (image * rows + y) * n, (image * channels * rows + y) * n
        bands = Bands(
            view(lower, at, n, 0), view(middle, at, n, 0), view(upper, at, n, 0), form, 1.0
        )
        source, result = view(rhs, start, n, rows * n), view(out, start, n, rows * n)
        to_prefetch = result, shift(source, LANES, 0)
        solve_rows(
            bands, source, result, to_prefetch, scratch, (channels, (0, min(LANES, rows - y)), n)
        )
    swap_float_mode(mode)


@kernel
def _along_columns(
    arrays: _Arrays, form: int, strip: int, scratch: np.ndarray, first: int, last: int
) -> None:
    lower, middle, upper, rhs, out = arrays
    _, channels, slices, n, w = rhs.shape
    strips, stride = (w + strip - 1) // strip, slices * n * w
    ratio = view(scratch, column_scratch(strip), strip, 0)
    mode = swap_float_mode(FLUSH_DENORMALS)
    for task in range(first, last):
        matrix, x = task // strips, task % strips * strip
        at = matrix * n * w + x
        start = at + matrix // slices * (channels - 1) * stride
        bands = Bands(
            view(lower, at, w, 0), view(middle, at, w, 0), view(upper, at, w, 0), form, 1.0
        )
        result, size = view(out, start, w, stride), (channels, n, min(strip, w - x))
        eliminate(bands, view(rhs, start, w, stride), result, ratio, scratch, size)
        substitute(result, ratio, result, 0.0, size)
    swap_float_mode(mode)


def solve_arranged(
    lower: Tensor, middle: Tensor, upper: Tensor, values: Tensor, row_sums: bool
) -> Tensor:
    """Solve along axis 3 of `values`, (B, C, P, n, Q), with bands (B, 1, P, n, Q)."""
    out, form = allocate(values), ROW_SUMS if row_sums else DIAGONAL
    arrays = tuple(map(as_array, (lower, middle, upper, values, out)))
    rhs = arrays[3]
    images, _, before, n, after = rhs.shape
    count = threads.thread_count(rhs.size)
    strip = strip_width(after, 1 if images * before >= count else count)

    def rows(first: int, last: int) -> None:
        _along_rows(arrays, form, threads.scratch(row_scratch(n), rhs.dtype), first, last)

    def columns(first: int, last: int) -> None:
        scratch = threads.scratch(column_scratch(strip) + n * strip, rhs.dtype)
        _along_columns(arrays, form, strip, scratch, first, last)

    if after == 1:
        threads.share(rows, images * -(-before // LANES), count)
    else:
        threads.share(columns, images * before * -(-after // strip), count)
    return out


def solve(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    return solve_broadcast(solve_arranged, (lower, middle, upper), rhs, dim, row_sums)
