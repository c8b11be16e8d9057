"""Histograms with linear interpolation over one to three coordinates, and their adjoint."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import inline, kernel
from .runtime import threads
from .simd import Planes, peek, poke, shift, view

_PART = 1 << 15  # Samples of a task, which has histograms of its own.

Sizes = tuple[int, ...]
"""The classes, the coordinates, the samples, and the bins along a coordinate."""


@inline
def _place(places: Planes, axis: int, i: int, sizes: Sizes) -> tuple[int, np.float32]:
    """The lower bin and the upper one's weight. A coordinate that is missing is zero."""
    place = np.float32(peek(places, axis, i) if axis < sizes[1] else 0)
    below: Any = max(0, min(np.int32(place), sizes[3] - 2))
    return below, place - np.float32(below)


@inline
def _cell(places: Planes, i: int, sizes: Sizes) -> tuple[int, tuple[np.float32, ...]]:
    """Its lowest bin, the weights of its lower four corners in a plane, and that of the upper."""
    (a, x), (b, y) = _place(places, 0, i, sizes), _place(places, 1, i, sizes)
    (c, z), side, both = _place(places, 2, i, sizes), sizes[3], x * y
    return a + side * (b + side * c), (np.float32(1) - x - y + both, x - both, y - both, both, z)


@inline
def _add(bins: Planes, amount: float, w: tuple[np.float32, ...]) -> None:
    poke(bins, 0, 0, peek(bins, 0, 0) + amount * w[0])
    poke(bins, 0, 1, peek(bins, 0, 1) + amount * w[1])
    poke(bins, 1, 0, peek(bins, 1, 0) + amount * w[2])
    poke(bins, 1, 1, peek(bins, 1, 1) + amount * w[3])


@inline
def _mean(bins: Planes, w: tuple[np.float32, ...]) -> float:
    lower = peek(bins, 0, 0) * w[0] + peek(bins, 0, 1) * w[1]
    return lower + (peek(bins, 1, 0) * w[2] + peek(bins, 1, 1) * w[3])


@kernel
def _count(arrays: tuple[np.ndarray, ...], sizes: Sizes, first: int, last: int) -> None:
    (amounts, places, out), (classes, axes, samples, side) = arrays, sizes
    parts, bins, deep = -(-samples // _PART), side**axes, side * (axes > 2)
    for task in range(first, last):
        n, start = task // parts, task % parts * _PART
        own = view(amounts, n * classes * samples, samples, 0)
        points = view(places, n * axes * samples, samples, 0)
        counts = view(out, task * classes * bins, side * (axes > 1), 0)
        for i in range(start, min(start + _PART, samples)):
            at, w = _cell(points, i, sizes)
            for c in range(classes):
                amount = peek(own, c, i)
                _add(shift(counts, 0, c * bins + at), amount - amount * w[4], w)
                _add(shift(counts, deep, c * bins + at), amount * w[4], w)


@kernel
def _look_up(arrays: tuple[np.ndarray, ...], sizes: Sizes, first: int, last: int) -> None:
    (u, table, places, out), (classes, axes, samples, side) = arrays, sizes
    parts, bins, deep = -(-samples // _PART), side**axes, side * (axes > 2)
    for task in range(first, last):
        n, start = task // parts, task % parts * _PART
        own = view(u, n * classes * samples, samples, 0)
        result = view(out, n * classes * samples, samples, 0)
        points = view(places, n * axes * samples, samples, 0)
        entries = view(table, n * classes * bins, side * (axes > 1), 0)
        for i in range(start, min(start + _PART, samples)):
            at, w = _cell(points, i, sizes)
            for c in range(classes):
                lower = _mean(shift(entries, 0, c * bins + at), w)
                upper = _mean(shift(entries, deep, c * bins + at), w)
                poke(result, c, i, peek(own, c, i) + lower + w[4] * (upper - lower))


def _flat(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(as_array(x).reshape(-1) for x in tensors)


def count(amounts: Tensor, places: Tensor, side: int) -> Tensor:
    """(N, K, samples) at (N, coordinates, samples), to (N, K, bins)."""
    (images, classes), parts = amounts.shape[:2], -(-places.shape[2] // _PART)
    out = amounts.new_zeros(images, parts, classes, side ** places.shape[1])
    work = partial(_count, _flat(amounts, places, out), (classes, *places.shape[1:], side))
    threads.share(work, images * parts, threads.thread_count(amounts.numel()))
    return out.sum(1)


def look_up(u: Tensor, table: Tensor, places: Tensor, side: int) -> Tensor:
    out, sizes = allocate(u), (u.shape[1], *places.shape[1:], side)
    work = partial(_look_up, _flat(u, table, places, out), sizes)
    threads.share(work, len(u) * -(-u.shape[2] // _PART), threads.thread_count(u.numel()))
    return out
