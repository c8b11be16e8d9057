"""Sums over a sequence of iterates, each in one pass over them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..formulas.sequences import suits_products
from ..pytorch.memory import allocate
from .arrays import Addresses, planes_at
from .parallel import parallel
from .runtime.threads import Stage, on_tensors
from .simd import LANES, double, peek, poke, prefetch, splat, total, view

_BLOCK = 256
_PART = 1 << 16  # Partial sums are of fixed lengths, so the threads' number does not matter.


def _stage(kernel: Callable[..., None], x: Tensor, scratch: int = LANES) -> tuple[Stage, int]:
    """It has that many tasks for each item."""
    size = x.numel() // len(x)
    parts = -(-size // _PART)
    return Stage(kernel, (size, parts), scratch, len(x) * parts), parts


@parallel
def _products(
    at: Addresses, size: int, parts: int, like: np.ndarray, first: int, last: int
) -> None:
    m, scratch = len(at) - 2, like.view(np.float64)
    rows = view(scratch, 0, _BLOCK, 0)
    for task in range(first, last):
        item, part = task // parts, task % parts
        out = planes_at(at[-1], scratch, task * m * (m + 1) // 2, 0, 0)
        for start in range(part * _PART, min((part + 1) * _PART, size), _BLOCK):
            count, here = size - start, item * size + start
            for x in range(0, _BLOCK, LANES):
                before = planes_at(at[0], like, here, 0, 0)[0, x, count - x]
                for i in range(m):
                    after = planes_at(at[i + 1], like, here, 0, 0)[0, x, count - x]
                    rows[i, x], before = double(after - before), after
            for i in range(m):
                for j in range(i + 1):
                    a = b = splat(rows, 0.0)
                    ahead = planes_at(at[i + 1 if j else 0], like, here + _BLOCK, 0, 0)
                    for x in range(0, _BLOCK, 2 * LANES):
                        a += rows[i, x] * rows[j, x]
                        b += rows[i, x + LANES] * rows[j, x + LANES]
                        prefetch(ahead, 0, x)
                        prefetch(ahead, 0, x + LANES)
                    place = i * (i + 1) // 2 + j
                    poke(out, 0, place, peek(out, 0, place) + total(a + b))


def plan_products(*xs: Tensor) -> Callable[..., Tensor] | None:
    if not suits_products(xs):
        return None
    m = len(xs) - 1
    stage, parts = _stage(_products, xs[0], 2 * m * _BLOCK)
    start = on_tensors(stage, m + 2, xs[0])

    def products(*xs: Tensor) -> Tensor:
        start(*xs, out := xs[0].new_zeros(len(xs[0]), parts, m * (m + 1) // 2, dtype=torch.float64))
        return out.sum(1)

    return products


@parallel
def _combine(at: Addresses, size: int, parts: int, like: np.ndarray, first: int, last: int) -> None:
    """Takes the iterates, a weight for each difference, and the result."""
    iterates = len(at) // 2
    for task in range(first, last):
        item, part = task // parts, task % parts
        for start in range(part * _PART, min((part + 1) * _PART, size), _BLOCK):
            count, here = size - start, item * size + start
            result = planes_at(at[-1], like, here, 0, 0)
            for i in range(1, iterates):
                before = planes_at(at[i - 1], like, here, 0, 0)
                after = planes_at(at[i], like, here, 0, 0)
                ahead = before if i == 1 else result
                weight = peek(planes_at(at[iterates + i - 1], like, item, 0, 0), 0, 0)
                for x in range(0, _BLOCK, LANES):
                    prefetch(after, 0, x + _BLOCK)
                    prefetch(ahead, 0, x + _BLOCK)
                    value = after[0, x, count - x]
                    change = weight * (value - before[0, x, count - x])
                    if i > 1:
                        change += result[0, x, count - x]
                    result[0, x, count - x] = value + change if i == iterates - 1 else change


def plan_combine(*tensors: Tensor) -> Callable[..., Tensor]:
    start = on_tensors(_stage(_combine, tensors[0])[0], len(tensors) + 1, tensors[0])

    def combine(*tensors: Tensor) -> Tensor:
        start(*tensors, out := allocate(tensors[0]))
        return out

    return combine
