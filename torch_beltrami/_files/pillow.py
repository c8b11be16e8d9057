"""PNG, JPEG, WebP and BMP. Pillow does the work, and imagecodecs what Pillow would degrade."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from . import segments
from .camera import with_new_thumbnail, without_attachments
from .conventions import with_continuous_tones
from .document import (
    CMYK,
    EXIF,
    PREMULTIPLIED,
    PROFILE,
    RESOLUTION,
    WHITE_IS_ZERO,
    XMP,
    Document,
    Page,
    StoredPage,
    upright,
    warn,
)
from .limits import Reading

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
_KEYWORDS = {PROFILE: "icc_profile", RESOLUTION: "dpi", EXIF: "exif", XMP: "xmp"}
_STORES = {
    "PNG": (PROFILE, RESOLUTION, EXIF, XMP),
    "JPEG": (PROFILE, RESOLUTION, EXIF, XMP),
    "WEBP": (PROFILE, EXIF, XMP),
    "BMP": (RESOLUTION,),
}
_PNG_DEPTH = 24  # The place of the bit depth in the file.


def header(file: BinaryIO, formats: list[str]) -> Image.Image:
    """Open an image without decoding it. `Reading` takes the place of Pillow's limit on size."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(file, formats=formats)
    except Image.UnidentifiedImageError:
        raise ValueError(f"it is no {' or '.join(formats)} image, or is damaged") from None
    finally:
        Image.MAX_IMAGE_PIXELS = limit


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Document]:
    data = path.read_bytes()
    image = header(io.BytesIO(data), list(_HOLDS))
    reading.check_size(pixels := image.width * image.height, path)
    if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
        raise ValueError("it is animated; save its frames as files, or as the pages of a TIFF")
    deep = image.format == "PNG" and data[_PNG_DEPTH] == 16
    count = pixels * len(image.getbands())
    yield Document([StoredPage(lambda: _decode(data, deep), count, 1 + deep)])


def _decode(data: bytes, deep: bool) -> Page:
    image = header(io.BytesIO(data), list(_HOLDS))
    image.load()  # A PNG's metadata may follow its pixels.
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    decoded = imagecodecs.png_decode(data) if deep else np.array(with_continuous_tones(image))
    samples, dpi = np.atleast_3d(decoded), image.info.get("dpi")
    extras = segments.READERS[str(image.format)](data) | {
        PROFILE: image.info.get("icc_profile"),
        RESOLUTION: (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        EXIF: image.info.get("exif"),
        XMP: without_attachments(image),
        CMYK: image.mode == "CMYK",
    }
    alphas = int(samples.shape[2] in (2, 4) and not extras[CMYK])
    present = {name: value for name, value in extras.items() if value}
    return Page.split(samples, alphas, orientation=orientation, extras=present)


def _metadata(page: Page, name: str) -> dict[str, Any]:
    """Keywords for Pillow's `save`."""
    known = {_KEYWORDS[extra]: page.take(extra) for extra in _STORES[name]}
    if known.get("exif"):
        known["exif"] = with_new_thumbnail(known["exif"], page.colour)
    elif page.orientation != 1:
        known["exif"] = Image.Exif()
        known["exif"][ExifTags.Base.Orientation] = page.orientation
    return {key: value for key, value in known.items() if value}


_ADVICE = "write a TIFF or .npy file instead"


def _mode(page: Page, name: str) -> str:
    dtype, colours, alphas = page.colour.dtype, page.colour.shape[2], page.alpha.shape[2]
    if dtype.name not in (("uint8", "uint16") if name == "PNG" else ("uint8",)):
        raise ValueError(f"{name} cannot hold {dtype.name} samples; {_ADVICE}")
    mode = _MODES.get((colours, alphas))
    if mode is None or mode not in _HOLDS[name] or bool(page.take(CMYK)) != (mode == "CMYK"):
        raise ValueError(f"{name} cannot hold {colours} channels and {alphas} of alpha; {_ADVICE}")
    return mode


def write(document: Document, pages: Iterator[Page], file: BinaryIO, path: Path) -> None:
    name = NAMES[f".{path.name.lower().rpartition('.')[2]}"]
    if len(document.pages) > 1:
        raise ValueError(f"{name} cannot hold {len(document.pages)} pages; {_ADVICE}")
    page = next(pages)
    mode, samples = _mode(page, name), page.samples
    if page.take(WHITE_IS_ZERO):
        samples[..., 0] = (page.top or np.iinfo(samples.dtype).max) - samples[..., 0]
    if page.take(PREMULTIPLIED):
        top = np.iinfo(samples.dtype).max
        straight = page.colour * (top / np.maximum(page.alpha, 1))
        samples[..., :-1] = straight.round().clip(0, top)
    if name == "PNG":
        file.write(_encode_png(samples, page))
        return
    options = _metadata(page, name) | _OPTIONS.get(name, {})
    if name == "BMP":  # It has no orientation tag.
        samples = np.ascontiguousarray(upright(samples, page.orientation))
    if name == "JPEG":
        options["extra"] = b"".join(page.take_all(segments.JpegSegments))
        if page.nodata is not None or page.nodata_colour:
            warn("JPEG changes values slightly, so the no-data value no longer marks the holes")
    image, buffer = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes()), io.BytesIO()
    image.save(buffer, name, **options)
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
    carrier, text, options = io.BytesIO(), PngImagePlugin.PngInfo(), _metadata(page, "PNG")
    if xmp := options.pop("xmp", None):
        text.add_itxt("XML:com.adobe.xmp", xmp)
    Image.new("L", (1, 1)).save(carrier, "PNG", pnginfo=text, **options)
    chunks = [
        chunk
        for kind, chunk in segments.png_chunks(carrier.getvalue())
        if kind not in (b"IDAT", b"IEND")
    ]
    extra = b"".join([*chunks, *page.take_all(segments.PngChunks)])
    return body[: segments.PNG_HEADER] + extra + body[segments.PNG_HEADER :]
