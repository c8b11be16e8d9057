"""Samples that are unlike the rest: stuck pixels, padding, lamps and burnt-out areas."""

import numpy as np
import torch
from torch import Tensor

from .images import widen
from .ranges import extremes, quantiles, typical_step

_FLAT = 17  # Chance makes no flat square of this side, even among counts that are mostly zero.
_BRIGHT = 100
_WILD = 20  # In typical steps. Noise never jumps this far.


def find_wild(image: Tensor, least: float = 0.0) -> Tensor | None:
    """The samples of (C, *spatial) that are far from all their neighbours, or from all others.

    Far is more than `least`, than any noise, and than half of what the bulk of the image spans.
    """
    (low, high), step = extremes(image), typical_step(image)
    if high - low <= max(least, _WILD * step):
        return None
    inner_low, inner_high = high, low
    for rows in map(widen, image.split(256, -2)):
        inner_low = min(inner_low, rows.masked_fill(rows == low, high).min().item())
        inner_high = max(inner_high, rows.masked_fill(rows == high, low).max().item())
    first, last = np.clip(quantiles(image, 0.1, 0.9), inner_low, max(inner_low, inner_high))
    far = max(least, _WILD * step, (last - first) / 2)
    gaps = {low: inner_low - low, high: high - inner_high}
    # In eight bits the ends of the range are ink and paper, not markers.
    markers = [value for value, gap in gaps.items() if gap > far and image.itemsize > 1]

    wild, height = torch.empty_like(image, dtype=torch.bool), image.shape[-2]
    for top in range(0, height, 256):
        start = max(top - 1, 0)
        rows = widen(image[..., start : top + 257, :]).contiguous()
        marks = _stands_out(rows, far)
        for value in markers:
            marks |= rows == value
        wild[..., top : top + 256, :] = marks[..., top - start : top - start + 256, :]
    return wild if wild.any() else None


def _stands_out(x: Tensor, far: float) -> Tensor:
    """Far above, or far below, both neighbours in the row and both in the column."""
    marks = torch.zeros_like(x, dtype=torch.bool)
    if min(x.shape[-2:]) < 2:
        return marks
    # Few samples are far from even one neighbour, so only those are looked at further.
    jumps = x.diff().abs_() > far
    places = list(torch.cat([jumps, jumps[..., -1:]], -1).nonzero(as_tuple=True))
    differences = []
    for axis in (-2, -1):
        for step in (-1, 1):
            beside, last = list(places), x.shape[axis] - 1
            beside[axis] = last - (last - (places[axis] + step).abs()).abs()
            differences.append(x[tuple(places)] - x[tuple(beside)])
    low, high = torch.stack(differences).aminmax(dim=0)
    return marks.index_put_(tuple(places), (low > far) | (high < -far))


def find_flat(image: Tensor) -> Tensor:
    """Where in (C, *spatial) a flat square fits. It may reach over the border by half."""
    flat = torch.ones(image.shape[1:], dtype=torch.bool, device=image.device)
    for axis in (-2, -1):
        faces = flat.shape[axis] - 1
        for channel in image:
            flat.narrow(axis, 0, faces).logical_and_(
                channel.narrow(axis, 0, faces) == channel.narrow(axis, 1, faces)
            )
    if min(flat.shape[-2:]) < _FLAT:
        return torch.zeros_like(flat)
    centres = ~_grow(~flat, _FLAT // 2 - 1)
    return _grow(centres, _FLAT // 2 - 1) if centres.any() else centres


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


def find_lights(image: Tensor) -> Tensor | None:
    """The samples that are hundreds of times brighter than the bulk of the image spans."""
    first, last = quantiles(image, 0.1, 0.9)
    fence = last + _BRIGHT * max(last - first, 3 * typical_step(image))
    if extremes(image)[1] <= fence:
        return None
    return torch.cat([widen(rows) > fence for rows in image.split(256, -2)], -2)
