"""Choosing the reader and the writer of a file, and finding images in folders."""

from pathlib import Path
from types import ModuleType

import numpy as np

from .._atomic import atomic_write
from . import nifti, npy, pillow, sidecars, tiff
from .document import Document, Reading, drop, upright

_FORMATS: dict[str, ModuleType] = {
    suffix: module for module in (pillow, tiff, npy, nifti) for suffix in module.NAMES
}
SUFFIXES = tuple(_FORMATS)

_ADVICE = {
    **dict.fromkeys(
        (".dcm", ".dicom", ".ima"), "DICOM is not read; convert it to NIfTI with dcm2niix"
    ),
    **dict.fromkeys((".heic", ".heif", ".avif", ".jxl", ".gif"), "convert it to PNG or TIFF"),
    **dict.fromkeys(
        (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf"), "develop it to a 16-bit TIFF"
    ),
    **dict.fromkeys((".czi", ".nd2", ".lif"), "convert it to OME-TIFF with Bio-Formats"),
}


def suffix_of(path: Path) -> str | None:
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def _why_not(path: Path) -> str | None:
    """Advice on an image of a kind that is not read."""
    try:
        with path.open("rb") as file:
            dicom = file.read(132)[128:] == b"DICM"  # Such files often have no extension.
    except OSError:
        dicom = False
    return _ADVICE.get(".dcm" if dicom else path.suffix.lower())


def _format(path: Path) -> tuple[ModuleType, str]:
    if (suffix := suffix_of(path)) is None:
        advice = f"; {advice}" if (advice := _why_not(path)) else ""
        raise ValueError(f"its extension is not one of {', '.join(SUFFIXES)}{advice}")
    return _FORMATS[suffix], suffix


def read(path: Path, reading: Reading) -> Document:
    document: Document = _format(path)[0].read(path, reading)
    first, mask = document.pages[0], path.with_name(f"{path.name}.msk")
    if (nodata := sidecars.nodata(path)) is not None:
        first.nodata = nodata
    if mask.is_file():
        first.holes = (tiff.read(mask, reading).pages[0].colour == 0).any(2, keepdims=True)
    return document


def sidecars_for(source: Path, target: Path) -> dict[Path, bytes]:
    return sidecars.carried(source, _format(source)[1], target, _format(target)[1])


def write(document: Document, path: Path, beside: dict[Path, bytes] | None = None) -> None:
    """Write atomically. Raises where the format could not hold the document's samples."""
    module, suffix = _format(path)
    with atomic_write(path) as file:
        module.write(document, file, suffix)
        for place, data in (
            beside or {}
        ).items():  # Before the image, which marks the work as done.
            with atomic_write(place) as other:
                other.write(data)
    for what, holders in document.own.items():
        if module.NAMES[suffix] not in holders:
            drop(what, f"{module.NAMES[suffix]} has no place for that")


def survey(folder: Path) -> tuple[list[Path], dict[Path, str]]:
    """The images in and below a folder, and why each other file is none."""
    images, others = [], {}
    for path in sorted(path for path in folder.rglob("*") if not path.is_dir()):
        if any(part.startswith(".") for part in path.relative_to(folder).parts):
            others[path] = "it is hidden"
        elif suffix_of(path):
            images.append(path)
        else:
            others[path] = _why_not(path) or "it is not of a known image format"
    for image in images if others else ():
        for path in sidecars.find(image, _format(image)[1]):
            others.pop(path, None)
    return images, others


def find_images(folder: Path) -> list[Path]:
    return survey(folder)[0]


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
