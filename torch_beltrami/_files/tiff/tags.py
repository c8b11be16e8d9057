"""Which tags of a TIFF page stay true once its samples are filtered and stored anew."""

import struct
from typing import Any

import numpy as np
from tifffile import DATATYPE, TIFF

from ..document import drop
from ..gdal import parse_nodata
from ..sidecars import still_true

GDAL_METADATA, GDAL_NODATA = 42112, 42113
GEOGRAPHIC = {33550, 33922, 34264, 34735, 50844, GDAL_METADATA, GDAL_NODATA}
DOCUMENT_NAME, DESCRIPTION, ORIENTATION, COLORMAP, XMP = 269, 270, 274, 320, 700
_IMAGEJ, _IMAGEJ_LENGTHS = 50839, 50838
_IMAGEJ_WIDTHS = {b"info": 2, b"labl": 2, b"prop": 2, b"rang": 8}  # The other kinds are bytes.

# How the samples are stored, and what the writer is told apart from the tags.
_STRUCTURE = {*range(254, 260), *range(262, 267), 270, 273, *range(277, 280), *range(282, 285)}
_STRUCTURE |= {288, 289, 292, 293, 296, 305, 317, *range(322, 329), 330, 338, 339, 347}
_STRUCTURE |= {*range(512, 522), *range(529, 533), XMP, 32997, 32998, 34665, 34675, 34853, 50674}
_STALE = {
    **dict.fromkeys((280, 281, 340, 341), "the least and greatest sample"),
    37724: "Photoshop's layers",
    50972: "the digest of the samples",
    51111: "the digest of the samples",
}
# These hold positions in the file.
_PLACED = {400, 33471, 33560, *range(33628, 33632), 34361, 34362, 34412, 40965, 65420, 65426}


Tag = tuple[Any, ...]
"""As tifffile's extra tags: code, type, count, value, and whether it is for one page alone."""


class TiffOptions(dict[str, Any]):
    """An extra that only a TIFF can store, as arguments of tifffile's `write`."""


def kept(source: Any, palette: bool) -> list[Tag]:
    """For a little-endian file. With `palette`, the colour map is left out."""
    result = []
    for tag in source.tags:
        if tag.code in _STRUCTURE or (palette and tag.code == COLORMAP):
            continue
        if tag.code in _STALE:
            drop(_STALE[tag.code], "filtering changes the image")
        elif tag.code in _PLACED or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            drop(f"the tag {tag.name}", "it points to places in the old file")
        elif tag.code == GDAL_METADATA:
            result.append((tag.code, "s", 0, still_true(text(tag)), True))
        else:
            code, kind, count, value, once = tag.astuple()
            order, (parts, item) = source.parent.byteorder, TIFF.DATA_FORMATS[kind]
            if struct.calcsize(item) > 1:
                value = struct.unpack(f"{order}{count * int(parts)}{item}", value)
            elif code == _IMAGEJ and order == ">":
                value = _swap_imagej(value, source)
            result.append((code, kind, count, value, once))
    return result


def _swap(data: bytes, width: int) -> bytes:
    return np.frombuffer(data, f"u{width}").byteswap().tobytes()


def _swap_imagej(data: bytes, source: Any) -> bytes:
    """ImageJ's labels, ranges, tables and overlays: a header of (kind, count), then the entries."""
    ends = np.cumsum(source.tags.valueof(_IMAGEJ_LENGTHS, len(data))).tolist()
    header, *entries = (data[a:b] for a, b in zip([0, *ends], ends, strict=False))
    kinds = [kind for kind, n in struct.iter_unpack(">4sI", header[4:]) for _ in range(n)]
    swapped = (_swap(x, _IMAGEJ_WIDTHS.get(k, 1)) for k, x in zip(kinds, entries, strict=False))
    return _swap(header, 4) + b"".join(swapped)


def text(tag: Any) -> bytes:
    """As stored, whatever its encoding."""
    return b"" if tag is None else bytes(tag.astuple()[3]).rstrip(b"\0")


def nodata(source: Any) -> float | None:
    declared = source.tags.valueof(GDAL_NODATA)
    return None if declared is None else parse_nodata(declared)
