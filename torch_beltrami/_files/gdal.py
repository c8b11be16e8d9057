"""The metadata of maps, as GDAL keeps it in a TIFF's tags and in files beside any image."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from . import sidecars
from .document import Page

_BAND = re.compile(rb"<PAMRasterBand\b.*?</PAMRasterBand>", re.DOTALL)
_NODATA = re.compile(rb'<NoDataValue(?: le_hex_equiv="(\w{16})")?[^>]*>([^<]+)<')
_NODATA_COLOUR = re.compile(rb'<(?:Item|MDI) [^>]*"NODATA_VALUES"[^>]*>([^<]+)<')
_SAME = 4 * float(np.finfo(np.float32).eps)  # GDAL takes floats this close for equal.
_NEAR_LARGEST = 1e-5  # The largest float is often declared with six digits.


def parse_nodata(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"its no-data value, {text!r}, is not a number") from None


def mark_value(page: Page, nodata: float) -> None:
    page.nodata = nodata
    if page.colour.dtype.kind == "f" and np.isfinite(nodata):
        tolerance = _NEAR_LARGEST if abs(nodata) > 3.4e38 else _SAME
        with np.errstate(over="ignore", invalid="ignore"):
            near = np.abs(page.colour.astype(np.float64) - nodata) <= tolerance * abs(nodata)
        page.add_holes(near)


def mark_colour(page: Page, xml: bytes) -> None:
    """A pixel is missing where every band has its value from the item NODATA_VALUES."""
    if found := _NODATA_COLOUR.search(xml):
        values = [parse_nodata(word) for word in found[1].decode().split()]
        if len(values) == page.colour.shape[2] + page.alpha.shape[2]:  # Or GDAL ignores it.
            page.nodata_colour = tuple(values[: page.colour.shape[2]])
            page.add_holes(has_colour(page.colour, page.nodata_colour))


def has_colour(samples: np.ndarray, colour: Sequence[float]) -> np.ndarray:
    wanted = np.array(colour, samples.dtype if samples.dtype.kind == "f" else np.float64)
    return np.asarray((samples == wanted).all(2, keepdims=True))


def mark_mask(page: Page, mask: np.ndarray) -> None:
    """`mask` is (H, W, 1), or has one plane for each band. It is zero where there is no data."""
    if mask.shape[:2] != page.colour.shape[:2]:
        raise ValueError("its mask differs in size from its image")
    if 1 < mask.shape[2] < page.colour.shape[2]:
        raise ValueError("its mask covers only some of its bands")
    page.add_holes(mask[..., : page.colour.shape[2]] == 0)


def mark_transparent(page: Page) -> None:
    """In a map, GDAL takes alpha for a mask."""
    if page.alpha.size:
        mark_mask(page, page.alpha[..., :1])


def apply_sidecars(page: Page, image: Path, suffix: str) -> None:
    for path in sidecars.find(image, suffix):
        if path.name.lower().endswith(".aux.xml"):
            _apply_notes(page, path.read_bytes())
        elif path.name.lower().endswith(".msk"):
            with tifffile.TiffFile(path) as file:
                planes = file.pages.first.asarray(squeeze=False)
            mark_mask(page, np.moveaxis(planes, 0, -1).reshape(*planes.shape[2:4], -1))
        if sidecars.is_geographic(path):
            mark_transparent(page)


def _apply_notes(page: Page, xml: bytes) -> None:
    """What GDAL has noted beside a file that it could not write to."""
    found = [match for band in _BAND.findall(xml) if (match := _NODATA.search(band))]
    values = [
        np.frombuffer(bytes.fromhex(x[1].decode()), "<f8")[0]
        if x[1]
        else parse_nodata(x[2].decode())
        for x in found
    ]
    if values:
        if len(np.unique(values)) > 1 or len(values) < page.colour.shape[2]:
            raise ValueError(
                "its bands differ in their no-data values; give them all the same one, or "
                "filter them apart"
            )
        mark_value(page, float(values[0]))
    mark_colour(page, xml)
