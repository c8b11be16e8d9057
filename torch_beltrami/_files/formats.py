"""Choosing the reader and the writer of a file, and finding images in folders."""

from pathlib import Path
from types import ModuleType

import numpy as np

from .._atomic import atomic_write
from . import nifti, npy, pillow, tiff
from .document import Document, Reading, upright

_FORMATS: dict[str, ModuleType] = {
    suffix: module for module in (pillow, tiff, npy, nifti) for suffix in module.SUFFIXES
}
SUFFIXES = tuple(_FORMATS)


def suffix_of(path: Path) -> str | None:
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def _format(path: Path) -> tuple[ModuleType, str]:
    if (suffix := suffix_of(path)) is None:
        raise ValueError(f"its extension is not one of {', '.join(SUFFIXES)}")
    return _FORMATS[suffix], suffix


def read(path: Path, reading: Reading) -> Document:
    return _format(path)[0].read(path, reading)


def write(document: Document, path: Path) -> None:
    """Write atomically. Raises where the format could not hold the document's content."""
    module, suffix = _format(path)
    with atomic_write(path) as file:
        module.write(document, file, suffix)


def find_images(folder: Path) -> list[Path]:
    """The images in and below a folder. Hidden files and those of other kinds are passed over."""
    return sorted(
        path
        for path in folder.rglob("*")
        if suffix_of(path)
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def read_folder(folder: Path) -> dict[str, np.ndarray]:
    """Every page in a folder as (H, W, C), named by its path without the extension."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder")
    images = {}
    for path in find_images(folder):
        name = path.relative_to(folder).as_posix()[: -len(suffix_of(path) or "")]
        if name in images:
            raise ValueError(f"{folder} holds two images named {name}; keep one")
        try:
            pages = read(path, Reading()).pages
        except Exception as error:  # Decoders raise all kinds.
            raise ValueError(f"cannot read {path}: {error}") from error
        for i, page in enumerate(pages):
            images[f"{name}, page {i + 1}" if i else name] = upright(page.colour, page.orientation)
    return images
