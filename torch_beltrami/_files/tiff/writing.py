"""TIFF, with any number of pages."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from .document import Document, Page, Reading

SUFFIXES = (".tif", ".tiff")

_ORIENTATION, _X_RESOLUTION = 274, 282
# Make, model, date, artist, XMP, copyright; ImageJ's metadata; GeoTIFF's and GDAL's.
_KEPT_TAGS = [271, 272, 306, 315, 700, 33432, 50838, 50839]
_KEPT_TAGS += (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_LARGEST_CLASSIC = 2**32 - 2**25


def read(path: Path, reading: Reading) -> Document:
    with tifffile.TiffFile(path) as file:
        sources: list[Any] = [page.aspage() for page in file.pages]
        if not sources:
            raise ValueError("it has no pages, or is damaged")
        _check_last_page(file)
        if len(sources) == 1 and file.series[0].is_truncated:  # ImageJ's form of a large stack.
            stack = file.series[0]
            reading.admit(stack.size // sources[0].samplesperpixel)
            blocks = stack.asarray().reshape(-1, *sources[0].shaped)
            pages = [page for block in blocks for page in _pages(sources[0], block)]
        else:
            reading.admit(sum(source.size // min(source.samplesperpixel, 4) for source in sources))
            pages = [page for s in sources for page in _pages(s, s.asarray(squeeze=False))]
        # The kept tags are raw bytes, so they need the same byte order again.
        return Document(pages, native={"byteorder": file.byteorder})


def _check_last_page(file: tifffile.TiffFile) -> None:
    """tifffile merely logs that a chain of pages breaks off, and gives those before."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError(f"it is cut short or damaged after page {len(file.pages)}")


def _pages(source: Any, block: np.ndarray) -> list[Page]:
    """`block` is (separate samples, depth, H, W, interleaved samples)."""
    samples = np.moveaxis(block, 0, -1).reshape(*block.shape[1:4], -1)
    photometric, extras = source.photometric, source.extrasamples
    if photometric == PHOTOMETRIC.PALETTE:
        colours = source.colormap >> 8 if source.colormap.max() > 255 else source.colormap
        colours = colours.T.astype(np.uint8)[samples[..., 0].astype(np.intp)]
        samples, photometric = np.concatenate([colours, samples[..., 1:]], -1), PHOTOMETRIC.RGB
    elif samples.dtype.kind in "bu" and source.bitspersample in (1, 2, 4):
        samples = samples.astype(np.uint8) * np.uint8(255 // (2**source.bitspersample - 1))
    if photometric == PHOTOMETRIC.YCBCR and source.compression == COMPRESSION.JPEG:
        photometric = PHOTOMETRIC.RGB  # The decoder has converted it.
    if photometric not in (0, 1, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED):
        raise ValueError(f"its colour space {photometric!r} is not grey, RGB, CMYK or a palette")

    native = {"photometric": photometric, "description": source.description or None}
    native["extratags"] = [tag.astuple() for tag in source.tags if tag.code in _KEPT_TAGS]
    if samples.shape[-1] > 1:
        native |= {"planarconfig": source.planarconfig, "extrasamples": extras}
    dpi = None
    if _X_RESOLUTION in source.tags:
        native |= {"resolution": source.resolution, "resolutionunit": source.resolutionunit}
        if factor := _UNITS_PER_INCH.get(source.resolutionunit):
            dpi = (source.resolution[0] * factor, source.resolution[1] * factor)
    # Unspecified extra samples beside grey are further bands of data.
    alphas = len(extras) if photometric == PHOTOMETRIC.RGB else sum(kind != 0 for kind in extras)
    return [
        Page.split(
            layer,
            alphas,
            cmyk=photometric == PHOTOMETRIC.SEPARATED,
            icc=source.iccprofile,
            dpi=dpi,
            orientation=int(source.tags.valueof(_ORIENTATION, 1)),
            native={"tiff": native},
        )
        for layer in samples
    ]


def _options(page: Page) -> dict[str, Any]:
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
    return options


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    size = sum(page.colour.nbytes + page.alpha.nbytes for page in document.pages)
    order = document.native.get("byteorder")
    with tifffile.TiffWriter(file, bigtiff=size > _LARGEST_CLASSIC, byteorder=order) as writer:
        for page in document.pages:
            options, samples = dict(page.native.get("tiff") or _options(page)), page.samples
            if samples.shape[2] == 1:
                samples = samples[..., 0]
            elif options["planarconfig"] == PLANARCONFIG.SEPARATE:
                samples = np.moveaxis(samples, 2, 0)
            if description := options.get("description"):
                options["description"] = description.encode()  # As text it would have to be ASCII.
            if page.orientation != 1:
                tag = (_ORIENTATION, "H", 1, page.orientation, True)
                options["extratags"] = [*options.get("extratags", ()), tag]
            writer.write(samples, compression="zlib", iccprofile=page.icc, metadata=None, **options)
