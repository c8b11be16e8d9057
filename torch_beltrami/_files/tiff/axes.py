"""The axes of a TIFF's pages, as ImageJ, OME and the others name them."""

import math
from typing import Any

import numpy as np
import tifffile

from ..document import Stack

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "μm": 1e-6, "um": 1e-6, "micron": 1e-6}
_METRES |= {"microns": 1e-6, "\\u00B5m": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12, "inch": 0.0254}
_UNNAMED = set("QI")


def check_complete(file: tifffile.TiffFile) -> None:
    """tifffile merely logs what is missing, and gives the rest."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError(f"it is cut short or damaged after page {len(file.pages)}")
    imagej, samples = file.imagej_metadata or {}, file.pages.first.samplesperpixel
    declared = imagej.get("images", 1)
    planes = imagej.get("slices", 1) * imagej.get("frames", 1)
    if declared == samples * len(file.pages) and planes <= len(file.pages):
        declared = len(file.pages)  # Each sample of a pixel was counted as an image.
    if declared > len(file.pages) and not file.series[0].is_truncated:
        raise ValueError(
            f"it is truncated: it declares {declared} images and holds {len(file.pages)}"
        )
    if file.is_ome and "FileName=" not in file.ome_metadata:
        if absent := sum(page is None for series in file.series for page in series.pages):
            raise ValueError(f"it is truncated: {absent} of the images that it declares are absent")


def check_segments(source: Any) -> None:
    """tifffile would fill the strips or tiles that are missing with zeros."""
    needed = math.prod(source.chunked)
    held = min(map(len, (source.dataoffsets, source.databytecounts)))
    whole = source.is_contiguous and sum(source.databytecounts) >= source.nbytes
    kind = "tiles" if source.is_tiled else "strips"
    if held < needed and not whole:
        raise ValueError(f"it is damaged: a page needs {needed} {kind} and holds {held}")
    if any(n and not at for at, n in zip(source.dataoffsets, source.databytecounts, strict=False)):
        raise ValueError(f"it is damaged: some of its {kind} have no place in the file")


def stacks(file: tifffile.TiffFile, places: dict[int, list[int]]) -> list[Stack] | None:
    """`places` has, by the offset of each directory, the numbers of the pages that it gave."""
    result, named, imagej = [], False, file.imagej_metadata or {}
    if file.series[0].kind != "imagej" and imagej.get("images", 0) > len(file.pages) > 1:
        # tifffile gives up on a stack whose channels are the samples of its pages.
        depth = imagej.get("slices", 1)
        if depth * imagej.get("frames", 1) == len(file.pages):
            rows = np.arange(len(file.pages)).reshape(-1, depth).tolist()
            return [Stack(row, _spacing(file, 0)) for row in rows if depth > 1]
    for number, series in enumerate(file.series):
        own = [x for x in series.pages if x is not None and x.parent is file]
        pages = [i for page in own for i in places.get(page.offset, ())]
        sizes = {
            axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"
        }
        shape = [n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
        if series.keyframe.samplesperpixel > 1 and math.prod(shape) != len(pages) and "C" in sizes:
            shape.pop(list(sizes).index("C"))  # The channels are the samples of each page.
            del sizes["C"]
        named |= bool(sizes) and not _UNNAMED.issuperset(sizes)
        if "Z" in sizes and math.prod(shape) == len(pages):
            axis = [x for x in series.axes if x in sizes].index("Z")
            grid = np.moveaxis(np.reshape(pages, shape), axis, -1).reshape(-1, sizes["Z"])
            result += [Stack(row, _spacing(file, number)) for row in grid.tolist()]
        elif len(shape) > 1 and _UNNAMED.issuperset(sizes) and math.prod(shape) == len(pages):
            result += [Stack(row) for row in np.reshape(pages, (-1, shape[-1])).tolist()]
    return result if named or result else None


def channels(file: tifffile.TiffFile, places: dict[int, list[int]]) -> list[list[int]]:
    """The pages along each line of a series' axis C. `places` is as for `stacks`."""
    result = []
    for series in file.series:
        own = [x for x in series.pages if x is not None and x.parent is file]
        pages = [i for page in own for i in places.get(page.offset, ())]
        axes = [(x, n) for x, n in zip(series.axes, series.shape, strict=True) if x not in "YXS"]
        names, shape = [x for x, _ in axes], [n for _, n in axes]
        if "C" in names and math.prod(shape) == len(pages):
            grid = np.moveaxis(np.reshape(pages, shape), names.index("C"), -1)
            result += grid.reshape(-1, grid.shape[-1]).tolist()
    return result


def _spacing(file: tifffile.TiffFile, number: int) -> tuple[float, ...] | None:
    """In any one unit."""
    distances: list[Any] = [None] * 3
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (images[number] if isinstance(images, list) else images)["Pixels"]
        for i, key in enumerate(f"PhysicalSize{axis}" for axis in "ZYX"):
            distances[i] = pixels.get(key, 0) * _METRES.get(pixels.get(f"{key}Unit", "µm"), 0)
    elif file.is_lsm:
        distances = [file.lsm_metadata.get(f"VoxelSize{axis}") for axis in "ZYX"]
    elif (imagej := file.imagej_metadata) and ("unit" in imagej or "spacing" in imagej):
        across, down = file.pages.first.resolution
        units = [_METRES.get(imagej.get(f"{axis}unit", imagej.get("unit")), 1) for axis in "zyx"]
        distances = [
            imagej.get("spacing", 1) * units[0],
            units[1] / (down or 1),
            units[2] / (across or 1),
        ]
    return tuple(abs(float(h)) for h in distances) if all(distances) else None


def scaling(file: tifffile.TiffFile) -> tuple[float, float]:
    """ImageJ's calibration, if it is a straight line."""
    imagej = file.imagej_metadata or {}
    straight = imagej.get("cf") == 0 and imagej.get("c1")
    return (float(imagej["c1"]), float(imagej.get("c0", 0))) if straight else (1.0, 0.0)
