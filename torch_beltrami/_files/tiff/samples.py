"""A TIFF page's samples, and what they mean."""

from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from .. import pillow
from ..document import upright

_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_GENTLE = 40  # Of 255. Neighbouring colours of a display table differ by less.


def decode(source: Any, path: Path, nodata: float | None) -> tuple[np.ndarray, int]:
    """(depth, H, W, samples), and their photometric interpretation."""
    jpeg = source.compression == COMPRESSION.JPEG
    separate = source.planarconfig == PLANARCONFIG.SEPARATE
    photometric, extras = source.photometric, source.extrasamples
    if source.compression in _FAX:  # imagecodecs stops in silence at some valid codes.
        white = _by_libtiff(source, path, "1")
        return ~white if photometric == PHOTOMETRIC.MINISWHITE else white, photometric
    if photometric == PHOTOMETRIC.YCBCR and (separate or not jpeg):
        return _by_libtiff(source, path, "RGB"), PHOTOMETRIC.RGB
    source.nodata = _filling(source.dtype, nodata)  # For the blocks that a sparse file leaves out.
    if source.compression == COMPRESSION.LERC:
        return arrange(_lerc(source, nodata)), photometric
    # These descriptions keep the JPEG decoder from converting colours that were never converted.
    if jpeg and separate and photometric == PHOTOMETRIC.RGB:
        source.photometric = PHOTOMETRIC.MINISBLACK
    elif jpeg and not separate and source.samplesperpixel == 3 and photometric < PHOTOMETRIC.RGB:
        source.photometric, source.extrasamples = PHOTOMETRIC.RGB, ()
    try:
        layers = arrange(source.asarray(squeeze=False))
    finally:
        source.photometric, source.extrasamples = photometric, extras
    return layers, PHOTOMETRIC.RGB if photometric == PHOTOMETRIC.YCBCR else photometric


def _filling(dtype: np.dtype, nodata: float | None) -> float:
    """What GDAL reads where a block is absent."""
    if nodata is None or dtype.kind not in "uif" or (dtype.kind != "f" and np.isnan(nodata)):
        return 0
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    finite = np.isfinite(nodata) or dtype.kind != "f"
    return min(max(nodata, float(limits.min)), float(limits.max)) if finite else nodata


def _lerc(source: Any, nodata: float | None) -> np.ndarray:
    """tifffile ignores LERC's masks, which stand for NaN or for an alpha band."""
    result = np.full(source.shaped, source.nodata, source.dtype)
    segments = source.parent.filehandle.read_segments(source.dataoffsets, source.databytecounts)
    for data, number in ((data, number) for data, number in segments if data):
        _, (plane, depth, top, left, _), shape = source.decode(None, number)
        block, valid = imagecodecs.lerc_decode(data, masks=True)
        if valid is not None and valid.ndim == 3:  # A mask for each band, and the bands first.
            block, valid = np.moveaxis(block, 0, -1), np.moveaxis(valid, 0, -1)
        block = np.atleast_3d(block)
        if block.shape[2] == shape[3] - 1:
            opaque = np.ones(block.shape[:2], bool) if valid is None else valid
            block = np.dstack([block, 255 * opaque.astype(block.dtype)])
        elif valid is not None and not valid.all():
            if block.dtype.kind != "f" and nodata is None:
                raise ValueError("its LERC mask marks holes, and it has no no-data value for them")
            hole = np.nan if block.dtype.kind == "f" else source.nodata
            block = np.where(np.atleast_3d(valid), block, hole)
        place = result[plane, depth, top : top + shape[1], left : left + shape[2]]
        place[:] = block[: place.shape[0], : place.shape[1]]
    return result


def arrange(block: np.ndarray) -> np.ndarray:
    """From tifffile's (separate samples, depth, H, W, interleaved samples)."""
    return np.moveaxis(block, 0, -1).reshape(*block.shape[1:4], -1)


def _by_libtiff(source: Any, path: Path, mode: str) -> np.ndarray:
    if len(source.treeindex) > 1:
        raise ValueError(
            "its image is in a subdirectory, in an encoding that is not read there; save it as "
            "an ordinary TIFF"
        )
    before, TiffImagePlugin.READ_LIBTIFF = TiffImagePlugin.READ_LIBTIFF, True
    try:
        with path.open("rb") as file, pillow.header(file, ["TIFF"]) as image:
            image.seek(source.index)
            shown = np.atleast_3d(np.array(image.convert(mode)))
    finally:
        TiffImagePlugin.READ_LIBTIFF = before
    return upright(shown, int(source.tags.valueof("Orientation", 1)), undo=True)[None]


def is_display_table(source: Any, measured: bool) -> bool:
    """Whether a palette only shows values, which have an order, rather than naming colours."""
    if measured or source.bitspersample > 8:
        return True
    table = source.colormap.astype(int)
    table = table >> 8 if table.max() > 255 else table
    return (
        source.bitspersample == 8
        and bool(abs(np.diff(table)).max() < _GENTLE)
        and table.any(0).sum() > 250
    )


def through_palette(samples: np.ndarray, table: np.ndarray) -> np.ndarray:
    table = table >> 8 if table.max() > 255 else table
    colours = table.T.astype(np.uint8)[samples[..., 0].astype(np.intp)]
    return np.concatenate([colours, samples[..., 1:]], -1)


def extra_samples(source: Any, count: int, photometric: int) -> list[int]:
    """The meaning of each sample beyond the colours. Some writers leave them undeclared."""
    extras = count - {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}.get(PHOTOMETRIC(photometric), 1)
    declared = list(source.extrasamples)[:extras]
    if not declared and extras == 1 and photometric == PHOTOMETRIC.RGB and not source.parent.is_lsm:
        return [EXTRASAMPLE.UNASSALPHA]
    return declared + [EXTRASAMPLE.UNSPECIFIED] * (extras - len(declared))
