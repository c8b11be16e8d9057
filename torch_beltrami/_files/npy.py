"""NumPy's .npy. Axes before those of an image are pages."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from .conventions import find_channel_axis
from .document import Document, Page, Reading, Stack, upright

NAMES = {".npy": ".npy"}


def read(path: Path, reading: Reading) -> Document:
    array = np.lib.format.open_memmap(path, mode="r")
    try:
        axis = find_channel_axis(array.shape, reading.channel_axis, usual=-1)
    except ValueError as error:
        message = str(error).replace("channel_axis=", "--channel-axis=").replace("=None", "=none")
        raise ValueError(message) from None
    arranged = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    reading.admit(array.size // min(arranged.shape[-1], 4))
    pages = [Page.split(page) for page in np.array(arranged).reshape(-1, *arranged.shape[-3:])]
    numbers = np.arange(len(pages)).reshape(-1, arranged.shape[-4] if arranged.ndim > 3 else 1)
    stacks = [Stack(row) for row in numbers.tolist()]
    return Document(pages, stacks, native={"npy": (arranged.shape, axis)})


def stack(document: Document) -> np.ndarray:
    """(pages, H, W, C)."""
    pages = [upright(page.samples, page.orientation) for page in document.pages]
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they do not form one array")
    return np.stack(pages, dtype=pages[0].dtype)


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    array = stack(document)
    usual = (array.shape[len(array) == 1 :], None if array.shape[-1] == 1 else -1)
    shape, axis = document.native.get("npy", usual)
    array = array.reshape(shape)
    np.save(file, array[..., 0] if axis is None else np.moveaxis(array, -1, axis))
