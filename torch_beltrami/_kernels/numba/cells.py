"""The vector operations of conjugate gradients under constraints on cells, each in one pass."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..pytorch.memory import allocate
from ..settings import least_square
from .arrays import Addresses, planes_at
from .parallel import parallel
from .runtime.threads import Stage, on_tensors
from .simd import LANES, peek, poke, splat, total, view

_PART = 1 << 14  # Samples of a task.


def _parts(x: Tensor) -> tuple[int, int, int]:
    """The channels of all images, the samples of each, and its tasks."""
    size = math.prod(x.shape[2:])
    return x.shape[0] * x.shape[1], size, -(-size // _PART)


@parallel
def _inner(at: Addresses, size: int, parts: int, like: np.ndarray, first: int, last: int) -> None:
    for task in range(first, last):
        start = task % parts * _PART
        a = planes_at(at[0], like, task // parts * size + start, 0, 0)
        b = planes_at(at[1], like, task // parts * size + start, 0, 0)
        count, products = min(_PART, size - start), splat(a, 0.0)
        for i in range(0, count, LANES):
            products += a[0, i, count - i] * b[0, i, count - i]
        poke(planes_at(at[2], like, task, 0, 0), 0, 0, total(products))


def plan_inner(a: Tensor, b: Tensor) -> Callable[..., Tensor]:
    (rows, size, parts), ones = _parts(a), [1] * (a.ndim - 3)
    start, shape = on_tensors(Stage(_inner, (size, parts), 1, rows * parts), 3, a), a.shape[:2]

    def inner(a: Tensor, b: Tensor) -> Tensor:
        start(a, b, sums := a.new_empty(*shape, parts, *ones))
        return sums.sum(2, keepdim=True)

    return inner


@parallel
def _move(
    at: Addresses,
    size: int,
    parts: int,
    numbers: tuple[float, float],
    like: np.ndarray,
    first: int,
    last: int,
) -> None:
    sign, least = numbers
    for task in range(first, last):
        row, start = task // parts, task % parts * _PART
        x = planes_at(at[0], like, row * size + start, 0, 0)
        along = planes_at(at[1], like, row * size + start, 0, 0)
        top = peek(planes_at(at[2], like, row, 0, 0), 0, 0)
        bottom = sign * peek(planes_at(at[3], like, row, 0, 0), 0, 0)
        count, step = min(_PART, size - start), splat(x, top / bottom if bottom > least else 0.0)
        for i in range(0, count, LANES):
            x[0, i, count - i] = x[0, i, count - i] + step * along[0, i, count - i]


def plan_move(
    x: Tensor, along: Tensor, top: Tensor, bottom: Tensor, sign: int
) -> Callable[..., Tensor]:
    """It works in place, which is faster than a pass into new memory."""
    (rows, size, parts), numbers = _parts(x), (float(sign), least_square(x.dtype))
    start = on_tensors(Stage(_move, (size, parts, numbers), 1, rows * parts), 4, x)

    def move(x: Tensor, *others: Tensor) -> Tensor:
        start(x := x.contiguous(), *others)
        return x

    return move


@parallel
def _pull(
    at: Addresses, shape: tuple[int, ...], scratch: np.ndarray, first: int, last: int
) -> None:
    """A task is one row of cells of one channel, which stays in the cache."""
    channels, height, width, images, down, across = shape
    line = view(scratch, 0, 0, 0)
    for task in range(first, last):
        index, i = task // down, task % down
        top = (2 * height * i + down - 1) // (2 * down)
        bottom = (2 * height * (i + 1) + down - 1) // (2 * down)
        source = planes_at(at[0], scratch, index * height * width, width, 0)
        held = planes_at(at[1], scratch, index // channels % images * down * across, across, 0)
        added = planes_at(at[2], scratch, index * height * width, width, 0)
        result = planes_at(at[3], scratch, index * height * width, width, 0)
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
            part *= peek(held, i, j)
            for column in range(left, right):
                poke(line, 0, column, part)
            left = right
        for y in range(top, bottom):
            for column in range(0, width, LANES):
                result[y, column, width - column] = (
                    added[y, column, width - column] - line[0, column]
                )


def plan_pull(x: Tensor, held: Tensor, other: Tensor) -> Callable[..., Tensor] | None:
    if x.ndim != 4 or held.shape[:2] not in ((1, 1), (len(x), 1)):
        return None
    shape, tasks = (*x.shape[1:], len(held), *held.shape[2:]), _parts(x)[0] * held.shape[2]
    start = on_tensors(Stage(_pull, (shape,), x.shape[3] + LANES, tasks), 4, x)

    def pull(*tensors: Tensor) -> Tensor:
        start(*tensors, out := allocate(tensors[0]))
        return out

    return pull
