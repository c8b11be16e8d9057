"""From a document's pages to the images and volumes that filters take, and back."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._files.document import Document, Page, Stack, upright
from .._restore.images import Pixels, unpack
from .._restore.tiling import progress_bar

Spacing = tuple[float, ...] | None


def stored_units(document: Document, sigma: float | None) -> float | None:
    """A deviation, from the units that a reader of the file sees."""
    return None if sigma is None else sigma / abs(document.scaling[0])


def _stacks(document: Document) -> list[Stack]:
    if document.stacks is None:
        return [Stack(list(range(len(document.pages))))]
    if not document.stacks:
        warnings.warn("it has no Z axis, so each page is filtered by itself", stacklevel=2)
    return document.stacks


def filter_pages(
    document: Document,
    args: argparse.Namespace,
    volume: bool,
    function: Callable[[Pixels, Spacing], Any],
    *,
    as_shown: bool = True,
) -> None:
    """Apply `function` to each stack if `volume`, and to each other page.

    A kernel is meant for the page as it is shown, and a spacing for it as it is stored.
    """
    stacks, given = _stacks(document) if volume else [], getattr(args, "spacing", None)
    stacked = {i for stack in stacks for i in stack.pages}
    work = [(stack, 3) for stack in stacks]
    work += [(Stack([i]), 2) for i in range(len(document.pages)) if i not in stacked]
    for (numbers, spacing), ndim in progress_bar(work, "image", not args.quiet):
        pages = [document.pages[i] for i in numbers]
        if len({(page.colour.shape, page.colour.dtype) for page in pages}) > 1:
            raise ValueError("its pages differ in size or type, so they are no volume")
        turn = pages[0].orientation if as_shown else 1
        samples = np.stack(
            [upright(page.colour, turn) for page in pages], dtype=pages[0].colour.dtype
        )
        if any(page.holes is not None for page in pages):
            holes = np.stack([upright(_holes(page), turn) for page in pages])
            samples = np.ma.MaskedArray(samples, holes)
        marker = _marker(document, pages[0], args.missing)
        # In units of the finest axis, so that Δt means the same in metres and in microns.
        spacing = given or (spacing and tuple(h / min(spacing) for h in spacing))
        results = function(unpack(samples, -1, marker, ndim), spacing)
        for page, result in zip(pages, np.asarray(results), strict=True):
            page.colour = _within_bounds(page, upright(result, turn, undo=True), marker)


def _holes(page: Page) -> np.ndarray:
    return np.broadcast_to(False if page.holes is None else page.holes, page.colour.shape)


def _marker(document: Document, page: Page, given: float | None) -> float | None:
    if given is None:
        return page.nodata
    stored = (given - document.scaling[1]) / document.scaling[0]
    if page.colour.dtype.kind != "f" and np.isfinite(stored) and abs(stored - round(stored)) < 1e-2:
        stored = round(stored)
    if page.nodata is not None and not np.isnan(page.nodata) and page.nodata != stored:
        raise ValueError(f"it declares {page.nodata:g} as its no-data value, not {given:g}")
    return stored


def _within_bounds(page: Page, result: np.ndarray, marker: float | None) -> np.ndarray:
    """Samples of a few bits must fit them again, and a premultiplied colour its alpha."""
    if page.top is not None:
        return np.minimum(result, np.maximum(page.colour, page.top - (marker == page.top)))
    return (
        np.minimum(result, np.maximum(page.colour, page.alpha[..., :1]))
        if page.premultiplied
        else result
    )
