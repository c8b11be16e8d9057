"""From a TIFF directory and its samples to a page with its metadata."""

from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, RESUNIT

from .. import gdal
from ..document import (
    CMYK,
    EXIF,
    PREMULTIPLIED,
    PROFILE,
    RESOLUTION,
    WHITE_IS_ZERO,
    XMP,
    Page,
    warn,
)
from . import descriptions, samples, tags
from .tags import TiffOptions

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_IN_EXIF = {271, 272, 306, 315, 33432}  # Make, model, date, artist and copyright.
_PAGE_NUMBER = 297


def describe(source: Any, layer: np.ndarray, photometric: int, first: bool) -> Page:
    """`layer` is (H, W, samples). Only the `first` of a directory's pages gets its descriptions."""
    file, nodata = source.parent, tags.nodata(source)
    geographic = any(code in source.tags for code in tags.GEOGRAPHIC)
    measured = file.is_imagej or file.is_ome or file.is_lsm
    palette = photometric == PHOTOMETRIC.PALETTE and not samples.is_display_table(source, measured)
    if palette and nodata is not None:
        raise ValueError("it is a map of classes with a no-data value, which cannot be filtered")
    if palette:
        layer, top = samples.through_palette(layer, source.colormap), None
        photometric = PHOTOMETRIC.RGB
    else:
        counted = geographic or (measured and source.bitspersample > 1)
        layer, top = _in_whole_bytes(layer, source.bitspersample, counted)
    if photometric == PHOTOMETRIC.RGB and layer.shape[-1] < 3:
        photometric = PHOTOMETRIC.MINISBLACK
    if photometric not in (0, 1, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED):
        raise ValueError(f"its colour space {photometric!r} is not grey, RGB, CMYK or a palette")

    kinds = samples.extra_samples(source, layer.shape[-1], photometric)
    is_alpha = [False] * (layer.shape[-1] - len(kinds)) + [
        kind != EXTRASAMPLE.UNSPECIFIED for kind in kinds
    ]
    order = np.argsort(is_alpha, kind="stable")
    page = Page.split(
        layer if sorted(order) == list(order) else layer[..., order],
        sum(is_alpha),
        orientation=int(source.tags.valueof(tags.ORIENTATION, 1)),
        top=top,
    )
    options = {
        "photometric": photometric,
        "software": source.software.encode() or False,
        "subfiletype": source.subfiletype & FILETYPE.PAGE,
        "extratags": [],
    }
    if layer.shape[-1] > 1:
        options |= {"planarconfig": source.planarconfig, "extrasamples": kinds}
    page.layout = {"tiff": options, "order": np.argsort(order)}
    extras: dict[str, Any] = {
        PROFILE: source.iccprofile,
        XMP: tags.text(source.tags.get(tags.XMP)),
        CMYK: photometric == PHOTOMETRIC.SEPARATED,
        PREMULTIPLIED: EXTRASAMPLE.ASSOCALPHA in kinds,
        WHITE_IS_ZERO: photometric == PHOTOMETRIC.MINISWHITE,
    }
    if "XResolution" in source.tags:
        options |= {"resolution": source.resolution, "resolutionunit": source.resolutionunit}
        if factor := _UNITS_PER_INCH.get(source.resolutionunit):
            extras[RESOLUTION] = tuple(x * factor for x in source.resolution)
    if photometric == PHOTOMETRIC.PALETTE:
        room = 256**layer.itemsize - source.colormap.shape[1]
        table = np.pad(source.colormap, ((0, 0), (0, room)))
        extras["its display table, so it will look different"] = TiffOptions(colormap=table)
    if first and (texts := descriptions.read(source, palette)):
        if all(descriptions.is_implied(text, layer.shape[-1]) for text in texts):
            options["descriptions"] = texts
        else:
            extras["its description"] = TiffOptions(descriptions=texts)
    if first and source.offset == file.pages.first.offset:
        extras[EXIF] = _exif(file)
    kept = tags.kept(source, palette or photometric == PHOTOMETRIC.PALETTE)
    stored_elsewhere = _IN_EXIF | {tags.ORIENTATION, _PAGE_NUMBER}
    options["extratags"] = [tag for tag in kept if tag[0] in stored_elsewhere]
    if own := [tag for tag in kept if tag[0] not in stored_elsewhere]:
        names = ", ".join(str(tifffile.TIFF.TAGS.get(tag[0], tag[0])) for tag in own)
        extras[f"the tags {names}"] = TiffOptions(extratags=own)
    page.extras = {name: value for name, value in extras.items() if value}

    if nodata is not None:
        gdal.mark_value(page, nodata)
    gdal.mark_colour(page, tags.text(source.tags.get(tags.GDAL_METADATA)))
    if geographic:
        gdal.mark_transparent(page)
    return page


def _in_whole_bytes(layer: np.ndarray, bits: Any, counted: bool) -> tuple[np.ndarray, int | None]:
    """The samples, and their largest possible value if that is not the largest of their type.

    A picture of one, two or four bits is stretched to eight. Measurements keep their values.
    """
    if layer.dtype.kind not in "bu" or isinstance(bits, tuple) or bits == 8 * layer.itemsize:
        return layer, None
    layer = layer.astype(np.uint8) if bits <= 8 else layer
    if bits in (1, 2, 4) and not counted:
        return layer * np.uint8(255 // (2**bits - 1)), None
    warn(
        f"its samples of {bits} bits are written with {8 * layer.itemsize} and the same values, "
        f"up to {2**bits - 1}, so a viewer that does not scale them shows the image darker"
    )
    return layer, 2**bits - 1


def _exif(file: tifffile.TiffFile) -> bytes | None:
    """The camera's tags and directories, in the form that the other formats hold them."""
    own = file.pages.first.tags
    directories = [code for code in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo) if code in own]
    if not directories and not any(code in own for code in _IN_EXIF):
        return None
    source, exif = Image.Exif(), Image.Exif()
    with open(file.filehandle.path, "rb") as stream:
        source.bigtiff, source.endian = file.is_bigtiff, file.byteorder
        source.load_from_fp(stream, file.pages.first.offset)
        exif.update({x: source[x] for x in _IN_EXIF | {tags.ORIENTATION} if x in source})
        for code in directories:
            exif[code] = {
                k: x for k, x in source.get_ifd(code).items() if k != ExifTags.IFD.Interop
            }
    return exif.tobytes()
