"""Which tags of a TIFF page stay true once its samples are filtered and stored anew."""

import json
import re
from typing import Any

from tifffile import DATATYPE

from ..document import drop
from ..sidecars import without_statistics

GDAL_METADATA, GDAL_NODATA = 42112, 42113
GEOGRAPHIC = {33550, 33922, 34264, 34735, 50844, GDAL_METADATA, GDAL_NODATA}
COLORMAP, ORIENTATION = 320, 274

# How the samples are stored, and what the writer is told apart from the tags.
_STRUCTURE = {*range(254, 260), *range(262, 267), 270, 273, *range(277, 280), *range(282, 285)}
_STRUCTURE |= {288, 289, 292, 293, 296, 305, 317, *range(322, 329), 330, 338, 339, 347}
_STRUCTURE |= {*range(512, 522), *range(529, 533), 32997, 32998, 34665, 34675, 34853, 50674}
_STALE = {
    **dict.fromkeys((280, 281, 340, 341), "the least and greatest sample"),
    37724: "Photoshop's layers",
    50972: "the digest of the samples",
    51111: "the digest of the samples",
}
# These hold positions in the file.
_PLACED = {400, 33471, 33560, *range(33628, 33632), 34361, 34362, 34412, 40965, 65420, 65426}


def kept(source: Any, palette: bool) -> list[tuple[Any, ...]]:
    """As tifffile's extra tags. `palette` says that the colour map has been applied."""
    result = []
    for tag in source.tags:
        if tag.code in _STRUCTURE or (palette and tag.code == COLORMAP):
            continue
        if tag.code in _STALE:
            drop(_STALE[tag.code], "filtering changes the image")
        elif tag.code in _PLACED or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            drop(f"the tag {tag.name}", "it points to places in the old file")
        elif tag.code == GDAL_METADATA:
            result.append(
                (tag.code, "s", 0, without_statistics(tag.astuple()[3].rstrip(b"\0")), True)
            )
        else:
            result.append(tag.astuple())
    return result


def nodata(source: Any) -> float | None:
    text = source.tags.valueof(GDAL_NODATA)
    try:
        return None if text is None else float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"its no-data value, {text!r}, is not a number") from None


def description(source: Any, palette: bool) -> str | None:
    """The description, as it applies to whole pages of bytes or wider samples."""
    text = source.description or None
    if text and source.is_ome and source.bitspersample == 1:
        text = re.sub(r'(Type=")bit"', r'\1uint8"', re.sub(r' SignificantBits="1"', "", text))
    if text and source.shaped_description == text:
        shaped = json.loads(text) if text.startswith("{") else {}
        if palette or not shaped:
            return None if palette else text
        return json.dumps({key: x for key, x in shaped.items() if key != "truncated"})
    return text
