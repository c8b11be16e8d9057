"""PNG, JPEG, WebP and BMP. Pillow does the work, and imagecodecs what Pillow would degrade."""

import io
import struct
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from .conventions import with_continuous_tones
from .document import Document, Page, Reading, upright
from .extras import with_new_thumbnail, without_attachments

NAMES = {".png": "PNG", ".webp": "WEBP", ".bmp": "BMP"}
NAMES |= dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), "JPEG")

_MODES = {(1, 0): "L", (1, 1): "LA", (3, 0): "RGB", (3, 1): "RGBA", (4, 0): "CMYK"}
_HOLDS = {
    "PNG": ("L", "LA", "RGB", "RGBA"),
    "JPEG": ("L", "RGB", "CMYK"),
    "WEBP": ("L", "LA", "RGB", "RGBA"),
    "BMP": ("L", "RGB", "RGBA"),
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_JPEG_KEPT = {"COM": b"\xff\xfe", "APP13": b"\xff\xed"}
_PNG_HEADER = 33  # The signature and the IHDR chunk.
_PNG_DEPTH = 24
_PNG_KEPT = (
    b"gAMA",
    b"cHRM",
    b"sRGB",
    b"cICP",
    b"mDCV",
    b"oFFs",
    b"sCAL",
    b"pCAL",
    b"tEXt",
    b"zTXt",
    b"iTXt",
)


def opened(file: BinaryIO, formats: list[str]) -> Image.Image:
    """Read the header only. `Reading.admit` takes the place of Pillow's own limit."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(file, formats=formats)
    except Image.UnidentifiedImageError:
        raise ValueError(f"it is no {' or '.join(formats)} image, or is damaged") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _png_chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    """Each chunk's type, and the whole of it."""
    chunks, start = [], _PNG_HEADER
    while start < len(data):
        stop = start + 12 + int.from_bytes(data[start : start + 4], "big")
        chunks.append((data[start + 4 : start + 8], data[start:stop]))
        start = stop
    return chunks


def read(path: Path, reading: Reading) -> Document:
    data = path.read_bytes()
    image = opened(io.BytesIO(data), list(_HOLDS))
    reading.admit(image.width * image.height)
    if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
        raise ValueError("it is animated; save its frames as files, or as the pages of a TIFF")
    exif = image.getexif()
    native = {"exif": image.info.get("exif"), "xmp": without_attachments(image)}
    if image.format == "PNG":
        native["png"] = [chunk for chunk in _png_chunks(data) if chunk[0] in _PNG_KEPT]
    else:  # Comments, and IPTC captions and credits.
        segments = [x for x in getattr(image, "applist", ()) if x[0] in _JPEG_KEPT]
        native["jpeg"] = b"".join(
            _JPEG_KEPT[k] + struct.pack(">H", len(x) + 2) + x for k, x in segments
        )
    if image.format == "PNG" and data[_PNG_DEPTH] == 16:
        samples = np.atleast_3d(imagecodecs.png_decode(data))
    else:
        samples = np.atleast_3d(np.array(with_continuous_tones(image)))
    cmyk, dpi = image.mode == "CMYK", image.info.get("dpi")
    page = Page.split(
        samples,
        alphas=int(samples.shape[2] in (2, 4) and not cmyk),
        cmyk=cmyk,
        icc=image.info.get("icc_profile"),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        orientation=exif.get(ExifTags.Base.Orientation, 1),
        native=native,
    )
    places: dict[str, tuple[str, set[str]]] = {
        "exif": ("its EXIF", {"PNG", "JPEG", "WEBP", "TIFF"}),
        "xmp": ("its XMP", {"JPEG", "WEBP", "TIFF", str(image.format)}),
        "png": ("its text and colour chunks", {"PNG"}),
        "jpeg": ("its comments and captions", {"JPEG"}),
    }
    return Document([page], own=dict(place for key, place in places.items() if native.get(key)))


def _metadata(page: Page) -> dict[str, Any]:
    exif = page.native.get("exif")
    exif = exif and with_new_thumbnail(exif, page.colour)
    if not exif and page.orientation != 1:
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = page.orientation
    known = {"icc_profile": page.icc, "dpi": page.dpi, "exif": exif, "xmp": page.native.get("xmp")}
    return {key: value for key, value in known.items() if value}


def _mode(document: Document, name: str) -> str:
    page, advice = document.pages[0], "write a TIFF or .npy file instead"
    if len(document.pages) > 1:
        raise ValueError(f"{name} cannot hold {len(document.pages)} pages; {advice}")
    dtype, colours, alphas = page.colour.dtype, page.colour.shape[2], page.alpha.shape[2]
    if dtype.name not in (("uint8", "uint16") if name == "PNG" else ("uint8",)):
        raise ValueError(f"{name} cannot hold {dtype.name} samples; {advice}")
    mode = _MODES.get((colours, alphas))
    if mode is None or mode not in _HOLDS[name] or page.cmyk != (mode == "CMYK"):
        raise ValueError(f"{name} cannot hold {colours} channels and {alphas} of alpha; {advice}")
    return mode


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    name, page = NAMES[suffix], document.pages[0]
    mode, samples = _mode(document, name), page.samples
    if page.white_is_zero:
        samples[..., 0] = ~samples[..., 0]
    if page.premultiplied:
        top = np.iinfo(samples.dtype).max
        straight = page.colour * (top / np.maximum(page.alpha, 1))
        samples[..., :-1] = straight.round().clip(0, top)
    if name == "PNG":
        file.write(_encode_png(samples, page))
        return
    if name == "BMP":  # It has no orientation tag.
        samples = np.ascontiguousarray(upright(samples, page.orientation))
    image, buffer = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes()), io.BytesIO()
    image.save(
        buffer,
        name,
        **_metadata(page),
        **_OPTIONS.get(name, {}),
        extra=page.native.get("jpeg", b""),
    )
    data = buffer.getvalue()
    file.write(_declare_alpha(data) if (name, mode) == ("BMP", "RGBA") else data)


def _declare_alpha(bmp: bytes) -> bytes:
    """Pillow stores a BMP's alpha, but only a header of version 4 makes readers use it."""
    masks = struct.pack("<4I", 0xFF0000, 0xFF00, 0xFF, 0xFF000000) + b"BGRs" + bytes(48)
    sizes = struct.pack("<4I", len(bmp) + len(masks), 0, 54 + len(masks), 40 + len(masks))
    return b"BM" + sizes + bmp[18:30] + struct.pack("<I", 3) + bmp[34:54] + masks + bmp[54:]


def _encode_png(samples: np.ndarray, page: Page) -> bytes:
    """Pixels from libpng, which writes any depth, and metadata from Pillow."""
    body = bytes(imagecodecs.png_encode(samples.astype(samples.dtype.name, order="C")))
    carrier = io.BytesIO()
    Image.new("L", (1, 1)).save(carrier, "PNG", **_metadata(page))
    chunks = _png_chunks(carrier.getvalue()) + page.native.get("png", [])
    extra = b"".join(chunk for kind, chunk in chunks if kind not in (b"IDAT", b"IEND"))
    return body[:_PNG_HEADER] + extra + body[_PNG_HEADER:]
