"""Keeping a TIFF's descriptions true of the file that is written."""

import json
import re
import uuid
from html import escape, unescape
from typing import Any

from ..document import warn
from . import tags

_OME = re.compile(rb"<(\w+:)?OME[\s>]")
_OWN_UUID = re.compile(rb'(<(?:\w+:)?OME\s[^>]*?\bUUID=")([^"]*)')
_REFERENCE = re.compile(rb'(<(?:\w+:)?UUID\s+FileName=")([^"]*)("\s*>\s*)([^<\s]*)')


def read(source: Any, palette: bool) -> list[bytes]:
    """All of a page, as they apply to whole pages of little-endian bytes or wider samples.

    `palette` says that the colour map has been applied, which changes the shape.
    """
    result = []
    for text in map(tags.text, source.tags.getall(tags.DESCRIPTION) or ()):
        if _OME.search(text):
            text = text.replace(b'BigEndian="true"', b'BigEndian="false"')
            if source.bitspersample == 1:
                text = text.replace(b'Type="bit"', b'Type="uint8"')
                text = text.replace(b' SignificantBits="1"', b"")
        elif text.decode("latin-1") == source.shaped_description and palette:
            continue
        elif shaped := _shaped(text):
            text = json.dumps({key: x for key, x in shaped.items() if key != "truncated"}).encode()
        result.append(text)
    return [text for text in result if text]


def _shaped(text: bytes) -> dict[str, Any]:
    """tifffile's own description, or nothing."""
    try:
        return dict(json.loads(text)) if text.startswith(b'{"shape"') else {}
    except ValueError:
        return {}


def is_implied(text: bytes, samples: int) -> bool:
    """Whether it states only the shape of a plain stack, which any format shows."""
    shaped = _shaped(text)
    return list(shaped) == ["shape"] and len(shaped["shape"]) <= 3 + (samples > 1)


def renamed(text: bytes, old: str, new: str) -> bytes:
    """OME-XML says in which file each plane lies, by name and UUID. Readers follow that."""
    if not _OME.search(text):
        return text
    own = found[2] if (found := _OWN_UUID.search(text)) else None
    references = {(unescape(x[2].decode()), x[4]) for x in _REFERENCE.finditer(text)}
    mine = {x for x in references if x[1] == own} or {x for x in references if x[0] == old}
    if len(references) == 1 and own is None:
        mine = references
    if (references - mine and old != new) or b"BinaryOnly" in text:
        warn(
            "its OME-XML names other files of a set, from which readers will take planes or "
            "metadata; filter the whole set into a new folder, under the same names"
        )

    def identifier(before: bytes, name: str) -> bytes:
        """Derived, so that all files of a set agree on each other's new UUID."""
        return uuid.uuid5(uuid.NAMESPACE_URL, f"{before.decode()}/{name}").urn.encode()

    def reference(match: re.Match[bytes]) -> bytes:
        name = unescape(match[2].decode())
        name = new if (name, match[4]) in mine else name
        return match[1] + escape(name).encode() + match[3] + identifier(match[4], name)

    text = _OWN_UUID.sub(lambda match: match[1] + identifier(match[2], new), text)
    return _REFERENCE.sub(reference, text)
