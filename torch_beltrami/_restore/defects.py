"""Samples that are unlike the rest: stuck pixels, padding, lamps and burnt-out areas."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .holes import fill
from .images import by_strips
from .summary import Summary

_FLAT = 17  # Chance makes no flat square of this side, even among counts that are mostly zero.
_BRIGHT = 100
_OUTLIER = 20  # In typical steps. Noise never jumps this far.


class Covered(NamedTuple):
    """An image whose outliers and light sources are filled in, as holes are."""

    outliers: Tensor | None
    scene: Tensor
    """The image with only the outliers filled in."""
    light_sources: Tensor | None
    image: Tensor
    summary: Summary


def cover(image: Tensor, least: float = 0.0) -> Covered:
    """A sample that stands out by no more than `least` is no outlier."""
    summary = Summary.of(image)
    outliers = _in_each_channel(partial(_find_outliers, least=least), image, summary)
    scene = fill(image, outliers)
    summary = summary if outliers is None else Summary.of(scene)
    plain = fill(scene, sources := _in_each_channel(_find_light_sources, scene, summary))
    return Covered(
        outliers, scene, sources, plain, summary if plain is scene else Summary.of(plain)
    )


def _in_each_channel(find: Callable[..., Any], image: Tensor, summary: Summary) -> Tensor | None:
    """Each is judged by itself, since one may be far brighter than the others."""
    masks = list(map(find, image.split(1), summary.each()))
    if all(x is None for x in masks):
        return None
    none = torch.zeros_like(image[:1], dtype=torch.bool)
    found = torch.cat([none if x is None else x for x in masks])
    return found if found.any() else None


def _find_outliers(image: Tensor, summary: Summary, least: float) -> Tensor | None:
    """The samples of (C, *spatial) that are far from all their neighbours, or from all others.

    Far is more than `least`, than any noise, and than half of what the bulk of the image spans.
    """
    (low, high), step = summary.extremes, summary.median_difference
    if high - low <= max(least, _OUTLIER * step):
        return None
    # The range without its two ends, which may be markers. It stays on the device.
    inner_low = by_strips(lambda x: x.masked_fill(x == low, high).min().view(1, 1), image).min()
    inner_high = by_strips(lambda x: x.masked_fill(x == high, low).max().view(1, 1), image).max()
    first, last = (
        inner_low.clamp(min=q).minimum(inner_high.maximum(inner_low))
        for q in summary.quantiles(0.1, 0.9)
    )
    far = ((last - first) / 2).clamp(min=max(least, _OUTLIER * step))
    # In eight bits the ends of the range are ink and paper, not markers.
    gaps = {low: inner_low - low, high: high - inner_high} if image.itemsize > 1 else {}

    def marked(x: Tensor) -> Tensor:
        marks = _stands_out(x.contiguous(), far)
        for value, gap in gaps.items():
            marks |= x == torch.where(gap > far, gap.new_full((), value), torch.nan)
        return marks[..., 1:-1, :]

    return by_strips(marked, image, margin=1)


def _stands_out(x: Tensor, far: Tensor) -> Tensor:
    """Far above, or far below, both neighbours in the row and both in the column."""
    if min(x.shape[-2:]) < 2:
        return torch.zeros_like(x, dtype=torch.bool)
    peaks: list[Tensor] = []
    pits: list[Tensor] = []
    for axis in (-2, -1):
        rises, falls = (steps := x.diff(dim=axis)) > far, steps < -far
        for marks, towards, away in ((peaks, rises, falls), (pits, falls, rises)):
            # At the border, the one neighbour counts twice.
            before = torch.cat([away.narrow(axis, 0, 1), towards], axis)
            marks.append(before & torch.cat([away, towards.narrow(axis, -1, 1)], axis))
    return (peaks[0] & peaks[1]) | (pits[0] & pits[1])


def find_flat(image: Tensor) -> Tensor:
    """Where in (C, *spatial) a flat square fits. It may reach over the border by half."""
    flat, equal = torch.ones(image.shape[1:], dtype=torch.bool, device=image.device), {}
    if min(flat.shape[-2:]) < _FLAT:
        return ~flat
    for axis, n in zip((-2, -1), flat.shape[-2:], strict=True):
        pairs = (x.narrow(axis, 0, n - 1) == x.narrow(axis, 1, n - 1) for x in image)
        equal[axis] = reduce(torch.Tensor.logical_and_, pairs)
        flat.narrow(axis, 0, n - 1).logical_and_(equal[axis])
    flat = _grow(~_grow(~flat, _FLAT // 2 - 1), _FLAT // 2 - 1)
    for axis, same in equal.items():  # The last line of a flat area differs from the next.
        n = same.shape[axis]
        flat.narrow(axis, 1, n).logical_or_(flat.narrow(axis, 0, n) & same)
    return flat


def _grow(mask: Tensor, radius: int) -> Tensor:
    for axis in (-2, -1):
        reached, n = 0, mask.shape[axis]
        while reached < radius:
            shift = min(reached + 1, radius - reached)
            grown = mask.clone()
            grown.narrow(axis, shift, n - shift).logical_or_(mask.narrow(axis, 0, n - shift))
            grown.narrow(axis, 0, n - shift).logical_or_(mask.narrow(axis, shift, n - shift))
            mask, reached = grown, reached + shift
    return mask


def _find_light_sources(image: Tensor, summary: Summary) -> Tensor | None:
    """The samples that are hundreds of times brighter than the bulk of the image spans."""
    first, last = summary.quantiles(0.1, 0.9)
    fence = last + _BRIGHT * max(last - first, 3 * summary.median_difference)
    return by_strips(lambda x: x > fence, image) if summary.extremes[1] > fence else None
