"""Samples that were set, not measured: padding, burnt-out areas, and stuck pixels and lines."""

import numpy as np
import torch
from torch import Tensor

from .images import widen
from .ranges import extremes, quantiles, typical_step

_FLAT = 17  # Chance makes no flat square of this side, even among counts that are mostly zero.


def find_padding(image: Tensor) -> Tensor:
    """A mask of the places in (C, *spatial) where no channel was measured."""
    marks = torch.zeros(image.shape[1:], dtype=torch.bool, device=image.device)
    for value in _markers(image):
        marks |= torch.cat([(widen(rows) == value).all(0) for rows in image.split(256, 1)])
    return marks | _flat_areas(image)


def _markers(image: Tensor) -> list[float]:
    """The least and the greatest value, each if a wide gap parts it from all others."""
    (low, high), step, found = extremes(image), typical_step(image), []
    least, most = high, low
    for rows in map(widen, image.split(256, 1)):
        least = min(least, rows.masked_fill(rows == low, high).min().item())
        most = max(most, rows.masked_fill(rows == high, low).max().item())
    first, last = np.clip(quantiles(image, 0.1, 0.9), min(least, most), max(least, most))
    for value, gap in ((low, least - low), (high, high - most)):
        found += [value] if gap > max(4 * step, (last - first) / 4) else []
    return found


def _flat_areas(image: Tensor) -> Tensor:
    """Wherever a flat square fits. It may reach over the border by half."""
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
