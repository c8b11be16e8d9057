"""NIfTI volumes, as slices along their third axis. Needs nibabel."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .document import Document, Page, Stack, StoredPage
from .limits import Reading

NAMES = {".nii": "NIfTI", ".nii.gz": "NIfTI"}


class _Header(bytes):
    """All that precedes the samples, extensions included. Filtering leaves it true."""


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: pip install nibabel") from None
    with path.open("rb") as raw:
        unpacked = gzip.open if raw.read(2) == b"\x1f\x8b" else open
    with unpacked(path, "rb") as file:  # By itself, nibabel would go by the extension.
        second = nibabel.Nifti2Header.may_contain_header(file.read(540))
        file.seek(0)
        image: Any = (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file)
    reading.check_size(math.prod(image.shape), path)
    # The stored numbers are filtered, so that their type and scaling can stay.
    dtype, start, size = image.dataobj.dtype, image.dataobj.offset, (*image.shape, 1)[1::-1]
    scaling = (float(image.dataobj.slope), float(image.dataobj.inter))
    name = "its geometry" + " and the scaling of its values" * (scaling != (1, 0))
    length, colours = math.prod(size) * dtype.itemsize, dtype.names or ()  # RGB, or RGBA.

    with unpacked(path, "rb") as file:
        header = _Header(file.read(start))

        def read(number: int) -> Page:
            file.seek(start + number * length)
            if len(data := bytearray(file.read(length))) < length:
                raise ValueError(f"it is cut short in slice {number + 1}")
            samples = np.frombuffer(data, np.uint8 if colours else dtype).reshape(*size, -1)
            return Page.split(samples, int(len(colours) == 4), extras={name: header})

        itemsize, count = 1 if colours else dtype.itemsize, math.prod(image.shape[2:])
        pages = [StoredPage(partial(read, i), length // itemsize, itemsize) for i in range(count)]
        document = Document(pages, scaling=scaling)
        if len(image.shape) >= 3:  # Further axes are time, and the components of a vector.
            spacing = tuple(abs(float(h)) or 1.0 for h in image.header.get_zooms()[2::-1])
            numbers = np.arange(count).reshape(-1, image.shape[2])
            document.stacks = [Stack(row, spacing) for row in numbers.tolist()]
            document.is_volume = True
        yield document


def write(document: Document, pages: Iterator[Page], file: BinaryIO, path: Path) -> None:
    packed = path.name.lower().endswith(".gz")
    with gzip.GzipFile("", "wb", 6, file, mtime=0) if packed else nullcontext(file) as stream:
        for i, page in enumerate(pages):
            if not (headers := page.take_all(_Header)):
                raise ValueError("only a NIfTI input has the geometry that a NIfTI output needs")
            stream.write(headers[0] * (i == 0) + page.samples.tobytes())
