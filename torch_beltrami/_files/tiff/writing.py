"""From pages to a TIFF."""

import os
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import FILETYPE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from ..document import Document, Page, drop
from .tags import ORIENTATION

_LARGEST_CLASSIC = 2**32 - 2**25
_CAMERA_TAGS = (271, 272, 306, 315, 33432)
_POINTERS = {ExifTags.IFD.Exif: "ExifTag", ExifTags.IFD.GPSInfo: "GPSTag"}


def _options(page: Page, exif: Image.Exif) -> dict[str, Any]:
    """For a page that does not come from a TIFF."""
    colours, alphas = page.colour.shape[2], page.alpha.shape[2]
    photometric = "separated" if page.cmyk else "rgb" if colours == 3 else "minisblack"
    options: dict[str, Any] = {"photometric": photometric}
    if colours + alphas > 1:
        bands = colours - 1 if photometric == "minisblack" else 0
        extras = ["unspecified"] * bands + ["unassalpha"] * alphas
        options |= {"planarconfig": PLANARCONFIG.CONTIG, "extrasamples": extras}
    if page.dpi:
        options |= {"resolution": page.dpi, "resolutionunit": RESUNIT.INCH}
    tags: list[Any] = [
        (code, "s", 0, str(exif[code]).encode(), True) for code in _CAMERA_TAGS if code in exif
    ]
    if page.orientation != 1:
        tags.append((ORIENTATION, "H", 1, page.orientation, True))
    if xmp := page.native.get("xmp"):
        tags.append((700, "B", len(xmp), xmp, True))
    return options | {"extratags": tags}


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    size = sum(page.colour.nbytes + page.alpha.nbytes for page in document.pages)
    big, exif = size > _LARGEST_CLASSIC or suffix in (".btf", ".tf8"), Image.Exif()
    exif.load(document.pages[0].native.get("exif") or b"")
    directories = {
        name: exif.get_ifd(code) for code, name in _POINTERS.items() if exif.get_ifd(code)
    }
    if big and directories:
        drop("its EXIF", "a BigTIFF is written without")
        directories = {}
    with tifffile.TiffWriter(
        file, bigtiff=big, byteorder=document.native.get("byteorder")
    ) as writer:
        for i, page in enumerate(document.pages):
            options, samples = dict(page.native.get("tiff") or _options(page, exif)), page.samples
            samples = samples[..., page.native.get("order", slice(None))]
            if samples.shape[2] == 1:
                samples = samples[..., 0]
            elif options["planarconfig"] == PLANARCONFIG.SEPARATE:
                samples = np.moveaxis(samples, 2, 0)
            if description := options.get("description"):
                options["description"] = description.encode()  # As text it would have to be ASCII.
            if i == 0:
                options["extratags"] = [
                    *options["extratags"],
                    *((x, "I", 1, 8, True) for x in directories),
                ]
            writer.write(samples, compression="zlib", iccprofile=page.icc, metadata=None, **options)
            if (mask := page.native.get("mask")) is not None:
                kind = {"photometric": PHOTOMETRIC.MASK, "subfiletype": FILETYPE.MASK}
                writer.write(mask.all(2), compression="zlib", metadata=None, **kind)
    if directories:
        _append(file, directories)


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
                file.write(start.to_bytes(4, "little" if header[:2] == b"II" else "big"))
