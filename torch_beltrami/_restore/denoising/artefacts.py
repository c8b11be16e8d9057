"""Faults of a sensor that are removed only on request, since a scene can look just like them."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._grid import mirror
from ..defects import find_flat
from ..images import by_strips
from ..noise import differences
from ..summary import Summary, median
from . import signals

_RING = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
_STANDS_OUT = 2.0  # Times the neighbours' range. Gaussian noise does so about once in 10,000.
_SHARPNESS = 0.8  # A hot pixel has 1, and a star as narrow as a Gaussian of 0.6 samples 0.75.
_OUTLIER = 4.0  # In deviations.


def without_hot_pixels(plane: Tensor) -> Tensor:
    """Hot and dead pixels, alone or in pairs, become the median of their neighbours."""
    if min(plane.shape) < 3 or not (step := Summary.of(plane[None]).median_difference):
        return plane
    return by_strips(partial(_mended, step=step), plane, margin=2, out=torch.empty_like(plane))


def _mended(strip: Tensor, step: float) -> Tensor:
    padded = F.pad(strip, (2, 2), mode="reflect")

    def moved(i: int, j: int) -> Tensor:
        return padded[2 + i : padded.shape[0] - 2 + i, 2 + j : padded.shape[1] - 2 + j]

    x, ring = moved(0, 0), torch.stack([moved(i, j) for i, j in _RING])
    # The second lowest and highest: one neighbour may be hot too, but two make a line.
    _, low, _, below, above, _, high, _ = ring.sort(0).values
    ranges = (high - low).clamp(min=step).log()[None]  # In logarithms, so that few cannot rule.
    limit = _STANDS_OUT * F.avg_pool2d(ranges, 5, 1, 2, count_include_pad=False)[0].exp()
    # A lens spreads a star over its nearest neighbours, which then stand above the background.
    nearest = ring[[1, 3, 4, 6]].sort(0).values[1:3].mean(0)
    background = median(torch.stack([moved(2 * i, 2 * j) for i, j in _RING]), 0)[0]
    sharp = (x - nearest).abs() > _SHARPNESS * (x - background).abs() - step
    return torch.where(sharp & ((x - high > limit) | (low - x > limit)), (below + above) / 2, x)


def without_stripes(plane: Tensor) -> Tensor:
    """Takes off an offset for each row and for each column. Padding keeps its value."""
    padding = find_flat(plane[None])
    for _ in range(2):
        if min(plane.shape) > 1:
            plane = torch.where(padding, plane, plane - _row_offsets(plane, padding)[:, None])
        plane, padding = plane.T, padding.T
    return plane


def _row_offsets(plane: Tensor, padding: Tensor) -> Tensor:
    """What both halves of the rows agree on. A stripe crosses the image; most edges do not."""
    steps = plane.diff(dim=0).masked_fill(padding[1:] | padding[:-1], torch.nan)
    whole, left, right = (_roughness(_profile(x)) for x in (steps, *steps.tensor_split(2, 1)))
    size = torch.maximum(left.abs().max(), right.abs().max())
    left, right = left / size, right / size
    if not (left.any() and right.any()):  # One half is all padding.
        return whole
    agreement = 4 * (left * right).sum() / (left + right).square().sum()
    return agreement.nan_to_num().clamp(0, 1) * whole


def _profile(steps: Tensor) -> Tensor:
    """The brightness of the rows, from a robust mean of the steps between them."""
    middle = median(steps, 1)
    scatter = 2 * median((steps - middle).abs(), 1)
    means = steps.clamp(middle - scatter, middle + scatter).nanmean(1).nan_to_num()
    # On CUDA, a cumulative sum raises in deterministic mode.
    return F.pad(means, (1, 0)).cpu().cumsum(0).to(means.device)


def _roughness(profile: Tensor) -> Tensor:
    """The part of a profile that varies from row to row, single strong rows included."""
    sigma = differences.along_rows(profile[None])
    usual = median(mirror(profile, -1, 2, 2).unfold(0, 5, 1), 1)[:, 0]
    inliers = torch.where((profile - usual).abs() > _OUTLIER * sigma[0], usual, profile)
    return profile - signals.smooth(inliers[None], sigma)[0]


REMOVERS: dict[str, Callable[[Tensor], Tensor]] = {
    "stripes": without_stripes,
    "hot_pixels": without_hot_pixels,
}
"""Each takes a floating (H, W) plane. They run in this order."""
