"""A band of rows, copied to scratch memory with one ghost sample on every side.

Mirrored ghosts stand for the Neumann condition, so stencils have no special cases at the
border. Windows are indexed by the image's own row numbers.
"""

import numpy as np

from .jit import inline, routine
from .simd import LANES, Planes, Vector, peek, plane, poke, splat, view

Span = tuple[int, int]
"""Rows from the first up to the second."""
Shape = tuple[int, int, int, int]
"""Of a batch of images."""
Size = tuple[int, int]
"""Height and width of the image."""


@routine
def window_layout(rows: int, halo: int, width: int) -> tuple[int, int]:
    """The distances between the rows, and between the planes, of a window."""
    pitch = (width + 2 + LANES - 1) // LANES * LANES
    return pitch, (rows + 2 * halo) * pitch + 2 * LANES


@routine
def open_window(scratch: np.ndarray, span: Span, halo: int, width: int) -> Planes:
    pitch, stride = window_layout(span[1] - span[0], halo, width)
    return view(scratch, LANES - (span[0] - halo) * pitch, pitch, stride)


@routine
def slide(window: Planes, planes: int, bottom: int, rows: int, halo: int, width: int) -> None:
    """Move the `halo` rows before `bottom` up by `rows`, where the next window expects them."""
    for c in range(planes):
        own = plane(window, c)
        for y in range(bottom - halo, bottom):
            poke(own, y - rows, -1, peek(own, y, -1))
            for x in range(0, width + 1, LANES):
                own[y - rows, x, width + 1 - x] = own[y, x]


@inline
def image(array: np.ndarray, index: int) -> Planes:
    """The channels of one image of a batch. A batch of one serves every index."""
    batch, channels, height, width = array.shape
    start = min(index, batch - 1) * channels * height * width
    return view(array, start, width, height * width)


@inline
def parameter(array: np.ndarray, index: int) -> tuple[Planes, bool]:
    """One image's parameter, and whether it varies from sample to sample."""
    return image(array, index), array.shape[2] * array.shape[3] > 1


@inline
def read(values: tuple[Planes, bool], y: int, x: int, count: int) -> Vector:
    planes, varies = values
    return planes[y, x, count] if varies else splat(planes, peek(planes, 0, 0))


@inline
def widen(span: Span, by: int, size: Size) -> Span:
    return max(span[0] - by, 0), min(span[1] + by, size[0])


@routine
def mirror(planes: Planes, sign: float, span: Span, size: Size) -> None:
    """Fill the ghosts beside the span. With a negative sign, means on outer faces vanish."""
    height, width = size
    for y in range(span[0], span[1]):
        poke(planes, y, -1, sign * peek(planes, y, 0))
        poke(planes, y, width, sign * peek(planes, y, width - 1))
    for x in range(-1, width + 1, LANES):
        if span[0] == 0:
            planes[-1, x, width + 1 - x] = sign * planes[0, x]
        if span[1] == height:
            planes[height, x, width + 1 - x] = sign * planes[height - 1, x]


@routine
def fetch(source: Planes, target: Planes, channels: int, span: Span, size: Size) -> None:
    """Copy rows of an image into a window."""
    for c in range(channels):
        rows, copy = plane(source, c), plane(target, c)
        for y in range(span[0], span[1]):
            for x in range(0, size[1], LANES):
                copy[y, x] = rows[y, x, size[1] - x]
        mirror(copy, 1.0, span, size)
