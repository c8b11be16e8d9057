"""From a TIFF's directories to pages."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, RESUNIT

from ..document import Document, Page, Reading, drop
from . import axes, samples, tags

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_DESCRIPTIVE = {271, 272, tags.ORIENTATION, 297, 306}  # Their loss in another format is no news.


def read(path: Path, reading: Reading) -> Document:
    with tifffile.TiffFile(path) as file:
        if not len(file.pages):
            raise ValueError("it has no pages, or is damaged")
        sources = _without_overviews(file, list(_directories(file, reading)))
        axes.check_complete(file)
        # The kept tags are raw bytes, so they need the same byte order again.
        document = Document([], scaling=axes.scaling(file), native={"byteorder": file.byteorder})
        places = {}
        for source in sources:
            if source.subfiletype & FILETYPE.MASK and document.pages:
                _attach_mask(document.pages[-1], source)
                continue
            if (
                len(sources) == 1 and file.series[0].is_truncated
            ):  # One directory for a whole stack.
                reading.admit(file.series[0].size // source.samplesperpixel)
                blocks = file.series[0].asarray().reshape(-1, *source.shaped)
                layers, photometric = (
                    np.concatenate(list(map(samples.arrange, blocks))),
                    source.photometric,
                )
            else:
                layers, photometric = samples.decode(source, path)
            pages = _pages(source, layers, photometric)
            places[source.offset] = list(
                range(len(document.pages), len(document.pages) + len(pages))
            )
            document.pages += pages
        document.stacks = axes.stacks(file, places)
        document.pages[0].native["exif"] = _exif(file)
    first = document.pages[0].native["tiff"]
    if first["description"] and not first["description"].startswith('{"shape"'):
        document.own["its description"] = {"TIFF"}
    if names := [
        tifffile.TIFF.TAGS.get(x[0], x[0]) for x in first["extratags"] if x[0] not in _DESCRIPTIVE
    ]:
        document.own[f"the tags {', '.join(map(str, names))}"] = {"TIFF"}
    if any("mask" in page.native for page in document.pages):
        document.own["its mask"] = {"TIFF"}
    return document


def _directories(file: tifffile.TiffFile, reading: Reading) -> Iterator[Any]:
    """Those of the main chain and below it, refused as soon as they declare too much."""
    pixels = 0
    for frame in file.pages:
        page = frame.aspage()
        for source in (page, *(x.aspage() for x in page.pages or ())):
            if (
                not source.subfiletype & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK)
                or source is file.pages.first
            ):
                pixels += source.size // min(source.samplesperpixel, 4)
            yield source
    reading.admit(pixels)


def _without_overviews(file: tifffile.TiffFile, sources: list[Any]) -> list[Any]:
    smaller = set()
    if file.is_svs or file.is_ndpi or file.is_qpi or file.is_bif:  # Slides do not mark theirs.
        smaller = {
            page.offset for x in file.series for level in x.levels[1:] for page in level.pages
        }
    whole = [
        x for x in sources if not x.subfiletype & FILETYPE.REDUCEDIMAGE and x.offset not in smaller
    ]
    if whole and len(whole) < len(sources):
        drop(
            "its overviews and thumbnails",
            "they show the image as it was; build them again if needed",
        )
    return whole or sources[:1]


def _attach_mask(page: Page, source: Any) -> None:
    if (source.imagelength, source.imagewidth) != page.colour.shape[:2]:
        raise ValueError("its mask differs in size from its image")
    mask = samples.arrange(source.asarray(squeeze=False))[0]
    page.native["mask"], page.holes = mask, (mask == 0).any(2, keepdims=True)


def _exif(file: tifffile.TiffFile) -> bytes | None:
    """The camera's directories, in the form that the other formats hold them."""
    present = [
        code for code in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo) if code in file.pages.first.tags
    ]
    if not present:
        return None
    source, exif = Image.Exif(), Image.Exif()
    with open(file.filehandle.path, "rb") as stream:
        source.bigtiff, source.endian = file.is_bigtiff, file.byteorder
        source.load_from_fp(stream, file.pages.first.offset)
        exif.update({code: source[code] for code in _DESCRIPTIVE if code in source})
        for code in present:
            exif[code] = {
                k: x for k, x in source.get_ifd(code).items() if k != ExifTags.IFD.Interop
            }
    return exif.tobytes()


def _pages(source: Any, layers: np.ndarray, photometric: int) -> list[Page]:
    """`layers` is (depth, H, W, samples)."""
    file, bits, top = source.parent, source.bitspersample, None
    geographic = any(code in source.tags for code in tags.GEOGRAPHIC)
    measured = file.is_imagej or file.is_ome or file.is_lsm
    palette = photometric == PHOTOMETRIC.PALETTE and not samples.is_display_table(source, measured)
    if palette:
        layers, photometric = samples.through_palette(layers, source.colormap), PHOTOMETRIC.RGB
    elif layers.dtype.kind in "bu" and bits in (1, 2, 4):
        # A picture is stretched to eight bits. Measurements keep their values.
        counted = geographic or (measured and bits > 1)
        layers, top = layers.astype(np.uint8), 2**bits - 1 if counted else None
        layers = layers if counted else layers * np.uint8(255 // (2**bits - 1))
    if photometric == PHOTOMETRIC.RGB and layers.shape[-1] < 3:
        photometric = PHOTOMETRIC.MINISBLACK
    if photometric not in (0, 1, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED):
        raise ValueError(f"its colour space {photometric!r} is not grey, RGB, CMYK or a palette")

    extras = samples.extra_samples(source, layers.shape[-1], photometric)
    is_alpha = [False] * (layers.shape[-1] - len(extras)) + [
        kind != EXTRASAMPLE.UNSPECIFIED for kind in extras
    ]
    order = np.argsort(is_alpha, kind="stable")
    options = {
        "photometric": photometric,
        "description": tags.description(source, palette),
        "software": source.software.encode() or False,
        "extratags": tags.kept(source, palette or photometric == PHOTOMETRIC.PALETTE),
        "subfiletype": source.subfiletype & FILETYPE.PAGE,
    }
    if photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = np.pad(
            source.colormap, ((0, 0), (0, 256**layers.itemsize - source.colormap.shape[1]))
        )
    if layers.shape[-1] > 1:
        options |= {"planarconfig": source.planarconfig, "extrasamples": extras}
    dpi = None
    if "XResolution" in source.tags:
        options |= {"resolution": source.resolution, "resolutionunit": source.resolutionunit}
        if factor := _UNITS_PER_INCH.get(source.resolutionunit):
            dpi = (source.resolution[0] * factor, source.resolution[1] * factor)
    nodata = tags.nodata(source)
    pages = [
        Page.split(
            layer if sorted(order) == list(order) else layer[..., order],
            sum(is_alpha),
            cmyk=photometric == PHOTOMETRIC.SEPARATED,
            icc=source.iccprofile,
            dpi=dpi,
            orientation=int(source.tags.valueof(tags.ORIENTATION, 1)),
            nodata=nodata,
            top=top,
            premultiplied=EXTRASAMPLE.ASSOCALPHA in extras,
            white_is_zero=photometric == PHOTOMETRIC.MINISWHITE,
            native={
                "tiff": options | {"description": None} if i else options,
                "order": np.argsort(order),
            },
        )
        for i, layer in enumerate(layers)
    ]
    if geographic and any(is_alpha):  # GDAL takes alpha for a mask.
        for page in pages:
            page.holes = page.alpha[..., :1] == 0
    if palette and nodata is not None:
        raise ValueError("it is a map of classes with a no-data value, which cannot be filtered")
    return pages
