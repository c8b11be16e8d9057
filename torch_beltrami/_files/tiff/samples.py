"""A TIFF page's samples, and what they mean."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from ..document import upright
from ..pillow import opened

_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_GENTLE = 40  # Of 255. Neighbouring colours of a display table differ by less.


def decode(source: Any, path: Path) -> tuple[np.ndarray, int]:
    """(depth, H, W, samples), and their photometric interpretation."""
    jpeg, separate = (
        source.compression == COMPRESSION.JPEG,
        source.planarconfig == PLANARCONFIG.SEPARATE,
    )
    if source.compression in _FAX:  # imagecodecs stops in silence at some valid codes.
        white = _by_libtiff(source, path, "1")
        return ~white if source.photometric == PHOTOMETRIC.MINISWHITE else white, source.photometric
    if source.photometric == PHOTOMETRIC.YCBCR and (separate or not jpeg):
        return _by_libtiff(source, path, "RGB"), PHOTOMETRIC.RGB
    if jpeg and separate and source.photometric == PHOTOMETRIC.RGB:
        source.photometric = PHOTOMETRIC.MINISBLACK  # Each band is a grey JPEG.
        return arrange(source.asarray(squeeze=False)), PHOTOMETRIC.RGB
    converted = source.photometric == PHOTOMETRIC.YCBCR  # By the JPEG decoder.
    return arrange(
        source.asarray(squeeze=False)
    ), PHOTOMETRIC.RGB if converted else source.photometric


def arrange(block: np.ndarray) -> np.ndarray:
    """From tifffile's (separate samples, depth, H, W, interleaved samples)."""
    return np.moveaxis(block, 0, -1).reshape(*block.shape[1:4], -1)


def _by_libtiff(source: Any, path: Path, mode: str) -> np.ndarray:
    before, TiffImagePlugin.READ_LIBTIFF = TiffImagePlugin.READ_LIBTIFF, True
    try:
        with path.open("rb") as file, opened(file, ["TIFF"]) as image:
            if not isinstance(source.index, int):
                raise ValueError("its image is in a subdirectory, in an encoding not read there")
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
