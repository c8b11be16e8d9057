"""The small files that lie beside an image and belong to it."""

import re
from collections.abc import Iterator
from pathlib import Path

from .document import drop

_AFTER_NAME = (".aux.xml", ".msk", ".xmp")
_AFTER_STEM = (".wld", ".prj", ".tab", ".rpb", "_rpc.txt", ".imd")
_NOTES = (".xmp", ".json", ".bval", ".bvec")  # These follow the stem too, but are not GDAL's.
_OVERVIEWS = (".ovr", ".msk.ovr")
_STATISTICS = re.compile(
    rb'\s*(<(Item|MDI) [^>]*"STATISTICS_[^>]*>[^<]*</\2>|<Histograms>.*?</Histograms>)', re.DOTALL
)
_STORAGE = re.compile(
    rb'\s*(<Item [^>]*domain="IMAGE_STRUCTURE"[^>]*>[^<]*</Item>'
    rb'|<Metadata domain="IMAGE_STRUCTURE">.*?</Metadata>)',
    re.DOTALL,
)


def still_true(xml: bytes) -> bytes:
    """GDAL's metadata without its statistics, and without its notes on the old compression."""
    result, count = _STATISTICS.subn(b"", xml)
    if count:
        drop("GDAL's statistics", "filtering changes them, and GDAL computes them again")
    return _STORAGE.sub(b"", result)


def _names(image: Path, suffix: str) -> Iterator[Path]:
    """Where the sidecars of an image would be, in a fixed order."""
    world = (f".{suffix[1:2]}{suffix[-1:]}w", f"{suffix}w", ".tfw" if "tif" in suffix else ".wld")
    for start, ends in (
        (image.name, _AFTER_NAME),
        (image.name[: len(image.name) - len(suffix)], (*world, *_AFTER_STEM, *_NOTES)),
    ):
        yield from (image.with_name(start + x) for end in ends for x in (end, end.upper()))


def find(image: Path, suffix: str) -> list[Path]:
    """All that belong to the image, overviews too."""
    overviews = (image.with_name(image.name + end) for end in _OVERVIEWS)
    return [path for path in dict.fromkeys((*_names(image, suffix), *overviews)) if path.is_file()]


def is_geographic(sidecar: Path) -> bool:
    return not sidecar.name.lower().endswith(_NOTES)


def carried(source: Path, suffix: str, target: Path, target_suffix: str) -> dict[Path, bytes]:
    """The sidecars that the target needs, with their content."""
    result, seen = {}, set()
    for old, new in zip(_names(source, suffix), _names(target, target_suffix), strict=True):
        if old.is_file() and old.stat().st_ino not in seen:
            seen.add(old.stat().st_ino)
            data = old.read_bytes()
            result[new] = still_true(data) if old.name.lower().endswith(".aux.xml") else data
    if any(source.with_name(source.name + end).is_file() for end in _OVERVIEWS):
        drop("its .ovr overviews", "they show the image as it was; build them again if needed")
    return result
