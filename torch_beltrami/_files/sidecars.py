"""The small files that lie beside an image and belong to it."""

import re
from collections.abc import Iterator
from pathlib import Path

from .document import drop

_AFTER_NAME = (".aux.xml", ".msk", ".xmp")
_AFTER_STEM = (
    ".wld",
    ".prj",
    ".tab",
    ".rpb",
    "_rpc.txt",
    ".imd",
    ".xmp",
    ".json",
    ".bval",
    ".bvec",
)
_OVERVIEWS = (".ovr", ".msk.ovr")
_STATISTICS = re.compile(
    rb'\s*(<(Item|MDI) [^>]*"STATISTICS_[^>]*>[^<]*</\2>|<Histograms>.*?</Histograms>)', re.DOTALL
)


def without_statistics(xml: bytes) -> bytes:
    """GDAL's metadata, less what it has counted from the samples."""
    result, count = _STATISTICS.subn(b"", xml)
    if count:
        drop("GDAL's statistics", "filtering changes them, and GDAL computes them again")
    return result


def _names(image: Path, suffix: str) -> Iterator[Path]:
    """Where the sidecars of an image would be, in a fixed order."""
    stem = image.name[: -len(suffix)]
    world = (f".{suffix[1]}{suffix[-1]}w", f"{suffix}w", ".tfw" if "tif" in suffix else ".wld")
    starts = [image.name] * len(_AFTER_NAME) + [stem] * (len(world) + len(_AFTER_STEM))
    for start, end in zip(starts, (*_AFTER_NAME, *world, *_AFTER_STEM), strict=True):
        yield from (image.with_name(start + x) for x in (end, end.upper()))


def find(image: Path, suffix: str) -> list[Path]:
    """All that belong to the image, overviews too."""
    overviews = (image.with_name(image.name + end) for end in _OVERVIEWS)
    return [path for path in (*_names(image, suffix), *overviews) if path.is_file()]


def carried(source: Path, suffix: str, target: Path, target_suffix: str) -> dict[Path, bytes]:
    """The sidecars that the target needs, with their content."""
    result, seen = {}, set()
    for old, new in zip(_names(source, suffix), _names(target, target_suffix), strict=True):
        if old.is_file() and old.stat().st_ino not in seen:
            seen.add(old.stat().st_ino)
            data = old.read_bytes()
            result[new] = (
                without_statistics(data) if old.name.lower().endswith(".aux.xml") else data
            )
    if any(source.with_name(source.name + end).is_file() for end in _OVERVIEWS):
        drop("its .ovr overviews", "they show the image as it was; build them again if needed")
    return result


def nodata(image: Path) -> float | None:
    """What GDAL has noted beside a file that it could not write to."""
    path = image.with_name(f"{image.name}.aux.xml")
    found = re.search(rb"<NoDataValue[^>]*>([^<]+)<", path.read_bytes()) if path.is_file() else None
    return float(found[1]) if found else None
