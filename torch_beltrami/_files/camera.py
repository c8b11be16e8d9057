"""What cameras and phones put into a JPEG beside the picture."""

import io
import re

import numpy as np
from PIL import ExifTags, Image

from .document import drop

_EXIF_HEADER = b"Exif\0\0"
_ATTACHMENTS = re.compile(
    rb"<(G?Container:Directory)>.*?</\1>"
    rb'|\s(hdrgm:\w+|G?Camera:(MotionPhoto|MicroVideo)\w*)="[^"]*"'
    rb"|<(hdrgm:\w+|G?Camera:(MotionPhoto|MicroVideo)\w*)>.*?</\4>",
    re.DOTALL,
)


def without_attachments(image: Image.Image) -> bytes | None:
    """The XMP of the first picture alone."""
    xmp, count = _ATTACHMENTS.subn(b"", image.info.get("xmp") or b"")
    if count or "mp" in image.info:
        drop(
            "its further pictures",
            "a second view, preview, gain map or video would no longer match",
        )
    return xmp or None


def with_new_thumbnail(exif: bytes, samples: np.ndarray) -> bytes:
    """The new one takes the old one's place, so that no offset in a maker's notes moves."""
    parsed = Image.Exif()
    parsed.load(exif)
    directory = parsed.get_ifd(ExifTags.IFD.IFD1)
    start, length = (
        directory.get(tag, 0) for tag in (ExifTags.Base.JpegIFOffset, ExifTags.Base.JpegIFByteCount)
    )
    start += len(_EXIF_HEADER) * exif.startswith(_EXIF_HEADER)
    if not length or start + length > len(exif):
        return exif
    colours = samples[..., :3] if samples.shape[2] >= 3 else samples[..., 0]
    small = Image.fromarray((colours >> 8 * (samples.itemsize - 1)).astype(np.uint8))
    for side, quality in ((160, 85), (160, 60), (160, 30), (80, 30), (16, 10)):
        small.thumbnail((side, side))
        small.save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if file.tell() <= length:
            break
    else:
        drop("its EXIF thumbnail", "it shows the image as it was")
        file = io.BytesIO()
    return exif[:start] + file.getvalue().ljust(length, b"\0") + exif[start + length :]
