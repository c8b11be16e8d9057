"""NumPy's .npy. Axes before those of an image are pages."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .conventions import find_channel_axis
from .document import Document, Page, Stack, StoredPage, upright
from .limits import Reading

NAMES = {".npy": ".npy"}


class _Axes(NamedTuple):
    leading: tuple[int, ...]
    """The sizes of the axes that count pages."""
    channel: int | None


def _channels_last(path: Path, axis: int | None) -> np.ndarray:
    """Mapped anew for each page, so that the pages which were read do not stay in memory."""
    array = np.lib.format.open_memmap(path, mode="r")
    return array[..., None] if axis is None else np.moveaxis(array, axis, -1)


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    shape = np.lib.format.open_memmap(path, mode="r").shape
    try:
        axis = find_channel_axis(shape, reading.channel_axis, usual=-1)
    except ValueError as error:
        message = str(error).replace("channel_axis=", "--channel-axis=").replace("=None", "=none")
        raise ValueError(message) from None
    array = _channels_last(path, axis)
    reading.check_size(array.size // min(array.shape[-1], 4), path)
    axes = _Axes(array.shape[:-3], None if axis is None else axis % len(shape))

    def read(index: tuple[int, ...]) -> Page:
        page = Page.split(np.array(_channels_last(path, axis)[index]), layout={"npy": axes})
        if len(axes.leading) > 1:
            page.extras[f"the shape {axes.leading} in which its pages are arranged"] = axes
        return page

    size = (math.prod(array.shape[-3:]), array.itemsize)
    pages = [StoredPage(partial(read, index), *size) for index in np.ndindex(axes.leading)]
    numbers = np.arange(len(pages)).reshape(-1, axes.leading[-1] if axes.leading else 1)
    yield Document(pages, [Stack(row) for row in numbers.tolist()])


def write(document: Document, pages: Iterator[Page], file: BinaryIO, path: Path) -> None:
    first, count = next(pages), len(document.pages)
    *size, channels = upright(first.samples, first.orientation).shape
    leading, dtype = (count,) * (count > 1), first.colour.dtype
    usual = _Axes(leading, None if channels == 1 else len(leading) + 2)
    leading, axis = first.layout.get("npy", usual)
    shape = [*leading, *size]
    if axis is not None:
        shape.insert(axis, channels)
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False}
    np.lib.format.write_array_header_1_0(file, header | {"shape": tuple(shape)})
    start = file.tell()
    for i, page in enumerate(chain([first], pages)):
        page.take_all(_Axes)
        samples = upright(page.samples, page.orientation)
        if (samples.shape, samples.dtype) != ((*size, channels), dtype):
            raise ValueError("its pages differ in size or type, so they do not form one array")
        if axis is None or axis >= len(leading):
            place = -1 if axis is None else axis - len(leading)
            file.write(np.moveaxis(samples, -1, place).tobytes())
            continue
        run = math.prod(leading[axis:])  # This many pages of one channel follow one another.
        for c, plane in enumerate(np.moveaxis(samples, -1, 0)):
            file.seek(start + ((i // run * channels + c) * run + i % run) * plane.nbytes)
            file.write(plane.tobytes())
