"""From a document's pages to the images and volumes that filters take, and back."""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._files.conventions import transparent
from .._files.document import PREMULTIPLIED, Document, Page, Stack, as_channels, upright
from .._files.gdal import has_colour
from .._files.limits import Reading
from .._restore.images import Pixels, unpack
from .._restore.tiling import progress_bar

Spacing = tuple[float, ...] | None

_STORED_COPIES = 3  # Of an image in its own type: as it is read, stacked and filtered.


class Filter(NamedTuple):
    apply: Callable[[Pixels, Spacing, list[bool]], Any]
    volume: bool
    """Whether it takes each stack as a whole."""
    floats: int
    """How many float32 copies of an image it holds at once."""
    as_shown: bool = True
    """A kernel is meant for the page as it is shown, and a spacing for it as it is stored."""
    joins: Callable[[int], bool] = lambda channels: False
    """Whether it takes so many channels of a hyperstack together."""


def stored_units(document: Document, sigma: float | None) -> float | None:
    """A deviation, from the units that a reader of the file sees."""
    return None if sigma is None else sigma / abs(document.scaling[0])


def _stacks(document: Document) -> list[Stack]:
    if document.stacks is None:
        return [Stack(list(range(len(document.pages))))]
    if not document.stacks:
        warnings.warn("it has no Z axis, so each page is filtered by itself", stacklevel=2)
    return document.stacks


def filter_pages(document: Document, args: argparse.Namespace, how: Filter) -> Iterator[Page]:
    """The filtered pages in order. Each is read and filtered only when it is asked for."""
    stacks = _stacks(document) if how.volume else []
    stacked = {i for stack in stacks for i in stack.pages}
    single = [Stack([i]) for i in range(len(document.pages)) if i not in stacked]
    work = [
        (x, ndim)
        for own, ndim in ((stacks, 3), (single, 2))
        for x in document.joined(own, how.joins)
    ]
    work.sort(key=lambda job: min(job[0][0].pages))
    whole = [Stack([i for stack in part for i in stack.pages]) for part, _ in work]
    Reading(args.max_pixels).check_memory(
        _memory_needed(document, whole, how.floats),
        "filtering it as a volume" if stacks else "filtering it",
        "cut it into parts, or pass --max-pixels to try all the same",
    )
    waiting: dict[int, Page] = {}  # The pages of interleaved stacks finish before their turn.
    due = 0
    for (part, ndim), stack in zip(progress_bar(work, "image", not args.quiet), whole, strict=True):
        waiting.update(zip(stack.pages, _filter(document, part, ndim, args, how), strict=True))
        while due in waiting:
            yield waiting.pop(due)
            due += 1


def _memory_needed(document: Document, stacks: list[Stack], floats: int) -> int:
    """In bytes: the most that one stack and the pages that wait beside it take."""
    sizes = [page.samples * page.itemsize for page in document.pages]
    done, written, most = 0, np.cumsum([0, *sizes]), 0
    for stack in stacks:
        own = sum(sizes[i] for i in stack.pages)
        samples = sum(document.pages[i].samples for i in stack.pages)
        held = done - int(written[min(stack.pages)])
        most, done = max(most, held + _STORED_COPIES * own + 4 * floats * samples), done + own
    return most


def _filter(
    document: Document, part: list[Stack], ndim: int, args: argparse.Namespace, how: Filter
) -> list[Page]:
    pages = [document.pages[i].read() for stack in part for i in stack.pages]
    if len({(page.colour.shape, page.colour.dtype) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they are no volume")
    orientation = pages[0].orientation if how.as_shown else 1
    samples = as_channels([upright(page.colour, orientation) for page in pages], len(part))
    if any(page.holes is not None or transparent(page.alpha).any() for page in pages):
        holes = as_channels([upright(_holes(page), orientation) for page in pages], len(part))
        samples = np.ma.MaskedArray(samples, holes)
    marker = _marker(document, pages[0], args.missing)
    # The periodic axes are meant as the page is shown, and orientations from 5 up transpose it.
    names = "zxy" if pages[0].orientation > 4 and not how.as_shown else "zyx"
    periodic = [name in getattr(args, "periodic", "") for name in names[-ndim:]]
    pixels = unpack(samples, -1, marker, ndim)
    results = how.apply(pixels, getattr(args, "spacing", None) or part[0].ratios, periodic)
    planes = [x for own in np.split(np.asarray(results), len(part), -1) for x in own]
    for page, result in zip(pages, planes, strict=True):
        page.colour = _storable(page, upright(result, orientation, undo=True), marker)
    return pages


def _holes(page: Page) -> np.ndarray:
    holes = transparent(page.alpha) | (False if page.holes is None else page.holes)
    return np.broadcast_to(holes, page.colour.shape)


def _marker(document: Document, page: Page, given: float | None) -> float | None:
    if given is None:
        return page.nodata
    stored = (given - document.scaling[1]) / document.scaling[0]
    if page.colour.dtype.kind != "f" and np.isfinite(stored) and abs(stored - round(stored)) < 1e-2:
        stored = round(stored)
    if page.nodata is None or np.isnan(page.nodata):
        return stored
    # People type the largest float with few digits.
    if not math.isclose(page.nodata, stored, rel_tol=1e-2 if abs(stored) > 1e38 else 0):
        raise ValueError(f"it declares {page.nodata:g} as its no-data value, not {given:g}")
    return page.nodata


def _storable(page: Page, result: np.ndarray, marker: float | None) -> np.ndarray:
    """Samples of a few bits must fit them again, and a premultiplied colour its alpha.

    No valid pixel may take the colour that marks holes.
    """
    if page.top is not None:
        result = np.minimum(result, np.maximum(page.colour, page.top - (marker == page.top)))
    elif PREMULTIPLIED in page.extras:
        result = np.minimum(result, np.maximum(page.colour, page.alpha[..., :1]))
    if page.nodata_colour is not None:
        result = np.where(has_colour(result, page.nodata_colour), page.colour, result)
    return result
