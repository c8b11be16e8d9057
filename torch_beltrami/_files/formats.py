"""Choosing the reader and the writer of a file, and finding images in folders."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._atomic import atomic_write
from . import gdal, nifti, npy, pillow, sidecars, tiff, unsupported
from .conventions import transparent
from .document import Document, MetadataWarning, Page, Stack, StoredPage, as_channels, drop, upright
from .limits import Reading

_FORMATS: dict[str, ModuleType] = {
    suffix: module for module in (pillow, tiff, npy, nifti) for suffix in module.NAMES
}
SUFFIXES = tuple(_FORMATS)

# How the files of each format begin. NIfTI begins with the size of its header, in either order.
_SIGNATURES = {
    ".png": rb"\x89PNG",
    ".jpg": rb"\xff\xd8\xff",
    ".webp": rb"RIFF....WEBP",
    ".bmp": rb"BM....\0\0\0\0",
    ".tif": rb"II[*+]\0|MM\0[*+]",
    ".npy": rb"\x93NUMPY",
    ".nii": rb"\x5c\x01\0\0|\0\0\x01\x5c|\x1c\x02\0\0|\0\0\x02\x1c",
    ".nii.gz": rb"\x1f\x8b",
}


def suffix_of(path: Path) -> str | None:
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def known_suffix(path: Path) -> str:
    if (suffix := suffix_of(path)) is None:
        raise ValueError(
            unsupported.advice(path) or f"its extension is not one of {', '.join(SUFFIXES)}"
        )
    return suffix


def any_suffix(path: Path) -> str:
    """The extension that sidecars go by, whether or not it is known."""
    return suffix_of(path) or path.suffix


def true_suffix(path: Path) -> str:
    """The usual extension for a file's content. If that is not recognised, the one that it has."""
    own = suffix_of(path)
    if own is None and unsupported.advice(path):  # Raw photographs, for one, begin as TIFFs do.
        return known_suffix(path)
    with path.open("rb") as file:
        start = file.read(16)
    found = (x for x, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL))
    return next(found, None) or known_suffix(path)


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    """The file's structure. Its pages can be read until the context ends."""
    suffix = true_suffix(path)

    def read(stored: StoredPage, first: bool) -> Page:
        try:
            page = stored.read()
        except OSError as error:  # This happens while the output is being written.
            if error.errno and not error.filename:
                error.filename = str(path)
            raise
        if first:
            gdal.apply_sidecars(page, path, any_suffix(path))
        return page

    with _FORMATS[suffix].opened(path, reading) as document:
        document.name = path.name
        document.pages = [
            stored._replace(read=partial(read, stored, i == 0))
            for i, stored in enumerate(document.pages)
        ]
        yield document


def read_all(path: Path, reading: Reading) -> list[Page]:
    """For a caller that writes no image, and so loses no metadata."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MetadataWarning)
        with opened(path, reading) as document:
            size = sum(page.samples * page.itemsize for page in document.pages)
            reading.check_memory(size, "reading it whole", "use a part of it")
            return [page.read() for page in document.pages]


def write(
    document: Document,
    pages: Iterable[Page],
    path: Path,
    beside: Mapping[Path, bytes],
    last_check: Callable[[], None],
) -> None:
    """Write the `pages`, as they come, in place of the document's own. All or nothing is written.

    Raises if the format cannot hold the samples. `beside` has the sidecars. `last_check` may
    raise to leave all as it was, since much time can pass while the pages are filtered.
    """
    suffix = known_suffix(path)
    module = _FORMATS[suffix]
    left: list[dict[str, object]] = []

    def watched() -> Iterator[Page]:
        for page in pages:
            left.append(page.extras)
            yield page

    with atomic_write(path) as file:
        module.write(document, watched(), file, path)
        last_check()
        for place, data in beside.items():  # Before the image, which marks the work as done.
            with atomic_write(place) as other:
                other.write(data)
    for what in dict.fromkeys(name for extras in left for name in extras):
        drop(what, f"{module.NAMES[suffix]} has no place for that")


class Survey(NamedTuple):
    images: list[Path]
    unread: dict[Path, str]
    """Images of kinds that are not read, with advice."""
    others: dict[Path, str]
    """The remaining files, with the reason that each is no input."""


def survey(folder: Path) -> Survey:
    """What lies in and below a folder."""
    found = Survey([], {}, {})
    for path in sorted(path for path in folder.rglob("*") if not path.is_dir()):
        parts = path.relative_to(folder).parts
        stores = [i for i, part in enumerate(parts) if part.lower().endswith(".zarr")]
        path = folder.joinpath(*parts[: stores[0] + 1]) if stores else path
        if any(part.startswith(".") for part in path.relative_to(folder).parts):
            found.others[path] = "it is hidden"
        elif suffix_of(path):
            found.images.append(path)
        elif advice := unsupported.advice(path):
            found.unread[path] = advice
        else:
            found.others[path] = "it is not of a known image format"
    for image in found.images if found.others else ():
        for path in sidecars.find(image, known_suffix(image)):
            found.others.pop(path, None)
    return found


def find_images(folder: Path) -> list[Path]:
    return survey(folder).images


def parts(document: Document, ndim: int, joins: Callable[[int], bool]) -> list[list[Stack]]:
    """The pages of each image or, with `ndim=3`, of each volume. See `Document.joined`."""
    numbers = list(range(len(document.pages)))
    if ndim == 2:
        return document.joined([Stack([i]) for i in numbers], joins)
    if document.stacks == [] or len(numbers) == 1:
        raise ValueError("it has no Z axis, so it is no volume")
    return document.joined(document.stacks or [Stack(numbers)], joins)


def samples(document: Document, part: list[Stack], alpha: bool) -> np.ndarray:
    """(pages, H, W, C) as they are shown. What the file marks as missing is masked.

    With `alpha`, so are fully transparent pixels.
    """
    stored = [document.pages[i] for stack in part for i in stack.pages]
    size = sum(x.samples * x.itemsize for x in stored)
    Reading().check_memory(size, "reading it whole", "use a part of it")
    arrays = []
    for page in (x.read() for x in stored):
        holes = False if page.holes is None else page.holes
        holes = holes if page.nodata is None else holes | (page.colour == page.nodata)
        holes = holes | transparent(page.alpha) if alpha else holes
        array = np.ma.MaskedArray(page.colour, np.broadcast_to(holes, page.colour.shape))
        arrays.append(upright(array if np.any(holes) else page.colour, page.orientation))
    return as_channels(arrays, len(part))
