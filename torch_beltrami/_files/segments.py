"""The parts of PNG, JPEG, WebP and BMP files that Pillow would pass over in silence.

Each function returns the extras that a file of the same format can keep, and warns of the rest.
"""

import re
from collections.abc import Iterator
from typing import Any

from .document import drop

PNG_HEADER = 33  # The signature and the IHDR chunk.
_PNG_READ = {b"PLTE", b"IDAT", b"IEND", b"tRNS", b"iCCP", b"eXIf"}
_PNG_STILL_TRUE = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"sCAL", b"pCAL", b"sTER"}
_PNG_XMP = b"iTXtXML:com.adobe.xmp\0"
_WEBP_READ = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP "}

_APP0, _END = 0xE0, 0xD9
_JPEG_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")  # Those that have a length, and EOI.
_JPEG_READ = (
    *(b"\xe0JFIF\0", b"\xe1Exif\0", b"\xe1http://ns.adobe.com/xap/1.0/\0"),
    *(b"\xe2ICC_PROFILE\0", b"\xe2MPF\0", b"\xeeAdobe"),
)
_JPEG_STILL_TRUE = {
    b"\xfe": "its comments and captions",
    b"\xed": "its comments and captions",
    b"\xe1http://ns.adobe.com/xmp/extension/\0": "its extended XMP",
}
_BMP_COLOUR_SPACE = slice(70, 74)


class PngChunks(bytes):
    """Whole chunks, one after another."""


class JpegSegments(bytes):
    """Whole segments, one after another."""


def png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and the whole of each chunk after the header."""
    start, kind = PNG_HEADER, b""
    while start < len(data) and kind != b"IEND":
        stop = start + 12 + int.from_bytes(data[start : start + 4], "big")
        kind = data[start + 4 : start + 8]
        yield kind, data[start:stop]
        start = stop


def _of_png(data: bytes) -> dict[str, Any]:
    kept, end = b"", PNG_HEADER
    for kind, chunk in png_chunks(data):
        end += len(chunk)
        in_metres = kind == b"pHYs" and chunk[16] == 1  # Then Pillow gives it as the resolution.
        if kind in _PNG_READ or in_metres or chunk[4:].startswith(_PNG_XMP):
            continue
        # By PNG's rule, a small last letter says that a chunk does not depend on the pixels.
        if kind in _PNG_STILL_TRUE or kind[3:].islower():
            kept += chunk
        else:
            drop(f"its chunk {kind.decode('latin-1')}")
    _drop_trailer(data[end:])
    return {"its text and colour chunks": PngChunks(kept)}


def _of_jpeg(data: bytes) -> dict[str, Any]:
    kept: dict[str, bytes] = {}
    end = 0
    while (marker := _JPEG_MARKER.search(data, end)) and marker[1][0] != _END:
        code, start = marker[1][0], marker.end()
        end = start + max(int.from_bytes(data[start : start + 2], "big"), 2)
        content = marker[1] + data[start + 2 : end]
        if code < _APP0 or content.startswith(_JPEG_READ):
            continue
        if name := next((x for key, x in _JPEG_STILL_TRUE.items() if content.startswith(key)), ""):
            kept[name] = kept.get(name, b"") + data[marker.start() : end]
        else:
            owner = re.match(rb"[ -~]{3,40}", content[1:])
            drop(f"its segment APP{code - _APP0}" + (f" ({owner[0].decode()})" if owner else ""))
    if marker:
        if len(data) > marker.end() + 4 and int.from_bytes(data[-4:], "little") == marker.end():
            raise ValueError(
                "it has GDAL's mask of missing pixels, which is not read in a JPEG; convert it to "
                "GeoTIFF with gdal_translate"
            )
        _drop_trailer(data[marker.end() :])
    return {name: JpegSegments(segments) for name, segments in kept.items()}


def _of_webp(data: bytes) -> dict[str, Any]:
    start, end = 12, 8 + int.from_bytes(data[4:8], "little")
    while start < min(end, len(data)):
        if (kind := data[start : start + 4]) not in _WEBP_READ:
            drop(f"its chunk {kind.decode('latin-1')}")
        start += 8 + -(-int.from_bytes(data[start + 4 : start + 8], "little") // 2) * 2
    _drop_trailer(data[end:])
    return {}


def _of_bmp(data: bytes) -> dict[str, Any]:
    has_fifth_header = int.from_bytes(data[14:18], "little") >= 124
    if has_fifth_header and data[_BMP_COLOUR_SPACE][::-1] in (b"MBED", b"LINK"):
        drop("its colour profile", "that of a BMP is not read")
    return {}


def _drop_trailer(trailer: bytes) -> None:
    if trailer:
        drop(f"the {len(trailer):,} bytes that follow the image")


READERS = {"PNG": _of_png, "JPEG": _of_jpeg, "MPO": _of_jpeg, "WEBP": _of_webp, "BMP": _of_bmp}
