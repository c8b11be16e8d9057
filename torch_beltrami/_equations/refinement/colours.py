"""Histograms over the colours of an image, which are differentiable and suit any channels.

A colour is a point in the space of the three leading principal components. It belongs to the bins
at the corners of its cell, with the weights of linear interpolation.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._kernels import in_inference
from ..._kernels.pytorch import modes

_BINS = 16  # Along each component. They are narrowest near the mean colour.
_COMPONENTS = 3
_SPREAD = 1.0  # About half of the bins lie within this many deviations of it.
_FAINT = 1e-3  # Of the whole variance. A component with less than this is not stretched further.
_POWER = 6  # Taken twice. Between the two, a normalisation prevents underflow.


def _principal_axes(covariance: Tensor) -> Tensor:
    """(N, components, channels), each divided by the deviation along it.

    This is the power method with deflation, since an eigensolver would wait for a GPU.
    """
    channels = covariance.shape[1]
    counts = torch.arange(channels, device=covariance.device).to(covariance)[:, None]
    rest, axes = covariance + _FAINT * (counts == counts.mT).to(covariance), []
    for _ in range(min(channels, _COMPONENTS)):
        power = rest
        for _ in range(2):
            power = (power / power.square().sum((1, 2), keepdim=True).sqrt()).matrix_power(_POWER)
        axis = (power * (1 + counts.mT).rsqrt()).sum(2, keepdim=True)
        along = rest @ axis
        variance = (axis * along).sum(1, keepdim=True).clamp(min=_FAINT**4)
        axes.append((axis * variance.rsqrt()).mT)
        rest = rest - along @ along.mT / variance
    return torch.cat(axes, 1)


def colours_of(image: Tensor, known: Tensor) -> Tensor:
    """(N, components, samples), in bins. Each channel has zero mean and a spread of about one.

    Samples that are not `known` share the outermost bin.
    """
    values, channels = image.flatten(2), image.shape[1]
    with modes.full_precision(image):
        axes = _principal_axes(values @ values.mT / (channels * values.shape[2]))
        components = torch.bmm(axes / (_SPREAD * channels**0.5), values)
    return components.sigmoid() * ((_BINS - 1) * known.flatten(2))


def _corners(colours: Tensor, side: int) -> Iterator[tuple[Tensor, Tensor]]:
    """For each corner of the samples' cells, its bin and its weight."""
    below = colours.detach().floor().clamp(max=side - 2)
    first, weights = torch.zeros_like(below[:, :1]), {0: torch.ones_like(below[:, :1])}
    for i, share in enumerate((colours - below).split(1, 1)):
        first = first + side**i * below[:, i : i + 1]
        upper = {offset + side**i: w * share for offset, w in weights.items()}
        weights = {offset: w - upper[offset + side**i] for offset, w in weights.items()} | upper
    bins = first.long().clamp(0, side ** colours.shape[1] - 1 - max(weights))  # Also for NaN.
    return ((bins + offset, w) for offset, w in weights.items())


def _count(amounts: Tensor, colours: Tensor, side: int) -> Tensor:
    counts = amounts.new_zeros(*amounts.shape[:2], side ** colours.shape[1])
    for bins, weight in _corners(colours, side):
        counts = counts.scatter_add(2, bins.expand_as(amounts), amounts * weight)
    return counts


def _look_up(u: Tensor, table: Tensor, colours: Tensor, side: int) -> Tensor:
    for bins, weight in _corners(colours, side):
        u = u.addcmul(table.gather(2, bins.expand_as(u)), weight)
    return u


def histograms(amounts: Tensor, colours: Tensor, backend: str) -> Tensor:
    """From (N, K, *spatial) to (N, K, bins)."""
    given = amounts.flatten(2), colours
    return in_inference("count", _count, *given, options=(_BINS,), backend=backend)


def add_by_colour(u: Tensor, table: Tensor, colours: Tensor, backend: str) -> Tensor:
    """Add to each sample of (N, K, *spatial) its colour's entry in (N, K, bins)."""
    given = u.flatten(2), table, colours
    return in_inference("look_up", _look_up, *given, options=(_BINS,), backend=backend).view_as(u)
