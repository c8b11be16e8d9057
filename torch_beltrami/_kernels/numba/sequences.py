"""Sums over a sequence of iterates, each in one pass over them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import kernel
from .runtime import threads
from .simd import LANES, double, prefetch, splat, total, view

_BLOCK = 256
_PART = 1 << 16  # Partial sums are of fixed lengths, so the threads' number does not matter.


@kernel
def _products(
    xs: tuple[np.ndarray, ...], out: np.ndarray, scratch: np.ndarray, first: int, last: int
) -> None:
    m, size, rows = len(xs) - 1, xs[0].shape[1], view(scratch, 0, _BLOCK, 0)
    for task in range(first, last):
        item, part = task // out.shape[1], task % out.shape[1]
        for start in range(part * _PART, min((part + 1) * _PART, size), _BLOCK):
            count, at = size - start, item * size + start
            for x in range(0, _BLOCK, LANES):
                before = view(xs[0], at, 0, 0)[0, x, count - x]
                for i in range(m):
                    after = view(xs[i + 1], at, 0, 0)[0, x, count - x]
                    rows[i, x], before = double(after - before), after
            for i in range(m):
                for j in range(i + 1):
                    a = b = splat(rows, 0.0)
                    soon = view(xs[i + 1 if j else 0], at + _BLOCK, 0, 0)
                    for x in range(0, _BLOCK, 2 * LANES):
                        a += rows[i, x] * rows[j, x]
                        b += rows[i, x + LANES] * rows[j, x + LANES]
                        prefetch(soon, 0, x)
                        prefetch(soon, 0, x + LANES)
                    out[item, part, i, j] += total(a + b)


def _vectors(xs: tuple[Tensor, ...]) -> tuple[np.ndarray, ...]:
    return tuple(as_array(x).reshape(len(x), -1) for x in xs)


def products(*xs: Tensor) -> Tensor:
    if xs[0].dtype != torch.float32:
        return NotImplemented
    arrays, m = _vectors(xs), len(xs) - 1
    out = np.zeros((len(xs[0]), -(-arrays[0].shape[1] // _PART), m, m))

    def work(first: int, last: int) -> None:
        _products(arrays, out, threads.scratch(m * _BLOCK, out.dtype), first, last)

    threads.share(work, out.shape[0] * out.shape[1], threads.thread_count(xs[0].numel()))
    return torch.from_numpy(out.sum(1)[:, np.tri(m, dtype=bool)])


@kernel
def _squares(before: np.ndarray, after: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    size = before.shape[1]
    for task in range(first, last):
        item, part = task // out.shape[1], task % out.shape[1]
        a = view(before, item * size, 0, 0)
        b = view(after, item * size, 0, 0)
        sums = splat(out, 0.0)
        for x in range(part * _PART, min((part + 1) * _PART, size), LANES):
            prefetch(a, 0, x + 2 * _BLOCK)
            prefetch(b, 0, x + 2 * _BLOCK)
            change = double(b[0, x, size - x] - a[0, x, size - x])
            sums += change * change
        out[item, part] = total(sums)


def distance(before: Tensor, after: Tensor) -> Tensor:
    a, b = as_array(before), as_array(after)
    out = np.empty((len(a), -(-a.shape[1] // _PART)))
    threads.share(partial(_squares, a, b, out), out.size, threads.thread_count(a.size))
    return torch.from_numpy(np.sqrt(out.sum(1)).astype(a.dtype))


@kernel
def _combine(
    xs: tuple[np.ndarray, ...], weights: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    size = out.shape[1]
    parts = (size + _PART - 1) // _PART
    for task in range(first, last):
        item, part = task // parts, task % parts
        for start in range(part * _PART, min((part + 1) * _PART, size), _BLOCK):
            count, at = size - start, item * size + start
            result = view(out, at, 0, 0)
            for i in range(1, len(xs)):
                before, after = view(xs[i - 1], at, 0, 0), view(xs[i], at, 0, 0)
                soon, weight = before if i == 1 else result, weights[item, i - 1]
                for x in range(0, _BLOCK, LANES):
                    prefetch(after, 0, x + _BLOCK)
                    prefetch(soon, 0, x + _BLOCK)
                    value = after[0, x, count - x]
                    change = weight * (value - before[0, x, count - x])
                    if i > 1:
                        change += result[0, x, count - x]
                    result[0, x, count - x] = value + change if i == len(xs) - 1 else change


def combine(*tensors: Tensor) -> Tensor:
    count, out = len(tensors) // 2 + 1, allocate(tensors[0])
    *xs, result = _vectors((*tensors[:count], out))
    work = partial(_combine, tuple(xs), np.hstack(_vectors(tensors[count:])), result)
    threads.share(work, len(out) * -(-result.shape[1] // _PART), threads.thread_count(out.numel()))
    return out
