"""From pages to a TIFF."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import FILETYPE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from ..document import (
    CMYK,
    EXIF,
    PREMULTIPLIED,
    PROFILE,
    RESOLUTION,
    WHITE_IS_ZERO,
    XMP,
    Document,
    Page,
    drop,
)
from . import descriptions, tags

_LARGEST_CLASSIC = 2**32 - 2**25
_POINTERS = {ExifTags.IFD.Exif: "ExifTag", ExifTags.IFD.GPSInfo: "GPSTag"}
_EXIF_LAYOUT = {256, 257, tags.ORIENTATION, 282, 283, 296, 531}  # The writer states these anew.


def _layout(page: Page, exif: Image.Exif) -> dict[str, Any]:
    """For a page that does not come from a TIFF."""
    colours, alphas = page.colour.shape[2], page.alpha.shape[2]
    photometric = "separated" if CMYK in page.extras else "rgb" if colours == 3 else "minisblack"
    options: dict[str, Any] = {"photometric": photometric, "extratags": []}
    if colours + alphas > 1:
        bands = colours - 1 if photometric == "minisblack" else 0
        extras = ["unspecified"] * bands + ["unassalpha"] * alphas
        options |= {"planarconfig": PLANARCONFIG.CONTIG, "extrasamples": extras}
    if RESOLUTION in page.extras:
        options |= {"resolution": page.extras[RESOLUTION], "resolutionunit": RESUNIT.INCH}
    if page.orientation != 1:
        options["extratags"].append((tags.ORIENTATION, "H", 1, page.orientation, True))
    for code in exif.keys() - _EXIF_LAYOUT - _POINTERS.keys():
        if not isinstance(value := exif[code], str):
            drop(f"the EXIF tag {ExifTags.TAGS.get(code, code)}", "only text is copied to a TIFF")
        elif code == ExifTags.Base.Software:
            options["software"] = value.encode("latin-1", "replace")
        else:
            options["extratags"].append((code, "s", 0, value.encode("latin-1", "replace"), True))
    return options


def _options(page: Page, exif: Image.Exif, old: str, new: str) -> dict[str, Any]:
    """The arguments of tifffile's `write`, for a file that was named `old` and is now `new`."""
    options = dict(page.layout.get("tiff") or _layout(page, exif))
    for stated in (CMYK, PREMULTIPLIED, WHITE_IS_ZERO, RESOLUTION):
        page.take(stated)
    for more in page.take_all(tags.TiffOptions):
        options |= more | {"extratags": options["extratags"] + more.get("extratags", [])}
    extra = [
        (tag[0], "s", 0, new.encode(), True)
        if tag[0] == tags.DOCUMENT_NAME and tag[3].rstrip(b"\0").endswith(old.encode())
        else tag
        for tag in options["extratags"]
    ]
    texts = [descriptions.renamed(text, old, new) for text in options.pop("descriptions", ())]
    # Given by its number, a second description would be left out as a duplicate.
    extra += [("ImageDescription", "s", 0, text, True) for text in texts[1:]]
    if xmp := page.take(XMP):
        extra.append((tags.XMP, "B", len(xmp), xmp, True))
    description = texts[0] if texts else None
    return options | {
        "extratags": extra,
        "description": description,
        "iccprofile": page.take(PROFILE),
    }


def write(document: Document, pages: Iterator[Page], file: BinaryIO, path: Path) -> None:
    size = sum(page.samples * page.itemsize for page in document.pages)
    big = size > _LARGEST_CLASSIC or path.suffix.lower() in (".btf", ".tf8")
    directories: dict[str, Any] = {}
    # Pillow misreads big-endian samples once they are compressed.
    with tifffile.TiffWriter(file, bigtiff=big, byteorder="<") as writer:
        for i, page in enumerate(pages):
            exif = Image.Exif()
            exif.load(page.take(EXIF) or b"")
            options = _options(page, exif, document.name, path.name)
            if i == 0:
                directories = _directories(exif, big)
                options["extratags"] += [(name, "I", 1, 8, True) for name in directories]
            mask, samples = options.pop("mask", None), page.samples
            samples = samples[..., page.layout.get("order", slice(None))]
            if samples.shape[2] == 1:
                samples = samples[..., 0]
            elif options["planarconfig"] == PLANARCONFIG.SEPARATE:
                samples = np.moveaxis(samples, 2, 0)
            writer.write(samples, compression="zlib", metadata=None, **options)
            if mask is not None:
                if (mask != mask[..., :1]).any():
                    raise ValueError("its bands have different masks, which cannot be written")
                kind = {"photometric": PHOTOMETRIC.MASK, "subfiletype": FILETYPE.MASK}
                writer.write(mask[..., 0], compression="zlib", metadata=None, **kind)
    if directories:
        _append(file, directories)


def _directories(exif: Image.Exif, big: bool) -> dict[str, dict[int, Any]]:
    found = {name: exif.get_ifd(code) for code, name in _POINTERS.items() if exif.get_ifd(code)}
    if big and found:
        drop(EXIF, "a BigTIFF is written without")
    return {} if big else found


def _append(file: BinaryIO, directories: dict[str, dict[int, Any]]) -> None:
    """tifffile writes no EXIF, so Pillow's directories go at the end, and tags point to them."""
    file.seek(0)
    header = file.read(8)
    file.seek(0)
    with tifffile.TiffFile(file) as written:
        for code, name in _POINTERS.items():
            if name in directories:
                directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
                directory.update(
                    {k: x for k, x in directories[name].items() if k != ExifTags.IFD.Interop}
                )
                file.write(bytes(file.seek(0, os.SEEK_END) % 2))
                file.write(directory.tobytes(start := file.tell()))
                file.seek(written.pages.first.tags[code].offset + 8)
                file.write(start.to_bytes(4, "little"))
