"""The vector operations of conjugate gradients under constraints on cells, each in one pass."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..pytorch.memory import allocate
from ..settings import least_square
from .arrays import as_array
from .jit import kernel
from .runtime import threads
from .simd import LANES, peek, poke, splat, total, view

_PART = 1 << 14  # Samples of a task of `inner`.


@kernel
def _inner(a: np.ndarray, b: np.ndarray, sums: np.ndarray, first: int, last: int) -> None:
    n, parts = a.shape[1], sums.shape[1]
    for task in range(first, last):
        row, start = task // parts, task % parts * _PART
        x, y = view(a, row * n + start, 0, 0), view(b, row * n + start, 0, 0)
        count, products = min(_PART, n - start), splat(x, 0.0)
        for i in range(0, count, LANES):
            products += x[0, i, count - i] * y[0, i, count - i]
        sums[row, task % parts] = total(products)


def inner(a: Tensor, b: Tensor) -> Tensor:
    rows = a.shape[:2].numel()
    sums = a.new_empty(rows, -(-a.numel() // (rows * _PART)))
    left, right, parts = (as_array(x).reshape(rows, -1) for x in (a, b, sums))
    threads.share(
        partial(_inner, left, right, parts), sums.numel(), threads.thread_count(a.numel())
    )
    return sums.sum(1).view(*a.shape[:2], *[1] * (a.ndim - 2))


@kernel
def _pull(arrays: tuple[np.ndarray, ...], scratch: np.ndarray, first: int, last: int) -> None:
    """A task is one row of cells of one channel, which stays in the cache."""
    x, held, other, out = arrays
    (_, channels, height, width), (down, across) = x.shape, held.shape[2:]
    line = view(scratch, 0, 0, 0)
    for task in range(first, last):
        index, i = task // down, task % down
        image = index // channels
        top = (2 * height * i + down - 1) // (2 * down)
        bottom = (2 * height * (i + 1) + down - 1) // (2 * down)
        source = view(x, index * height * width, width, 0)
        added = view(other, index * height * width, width, 0)
        result = view(out, index * height * width, width, 0)
        for column in range(0, width, LANES):
            sums = splat(line, 0.0)
            for y in range(top, bottom):
                sums += source[y, column, width - column]
            line[0, column] = sums
        left = 0
        for j in range(across):
            right, part = (2 * width * (j + 1) + across - 1) // (2 * across), peek(line, 0, left)
            for column in range(left + 1, right):
                part += peek(line, 0, column)
            part *= held[min(image, len(held) - 1), 0, i, j]
            for column in range(left, right):
                poke(line, 0, column, part)
            left = right
        for y in range(top, bottom):
            for column in range(0, width, LANES):
                result[y, column, width - column] = (
                    added[y, column, width - column] - line[0, column]
                )


def pull(x: Tensor, held: Tensor, other: Tensor) -> Tensor:
    if x.ndim != 4 or held.shape[1] != 1:
        return NotImplemented
    out = allocate(x)
    arrays = tuple(map(as_array, (x, held, other, out)))

    def work(first: int, last: int) -> None:
        scratch = threads.scratch(x.shape[3] + LANES, arrays[0].dtype)
        _pull(arrays, scratch, first, last)

    threads.share(work, x.shape[:2].numel() * held.shape[2], threads.thread_count(x.numel()))
    return out


def move(x: Tensor, along: Tensor, top: Tensor, bottom: Tensor, sign: int) -> Tensor:
    """In place, which is faster than the formula's pass into new memory."""
    signed = sign * bottom
    return x.addcmul_(torch.where(signed > least_square(x.dtype), top / signed, 0), along)
