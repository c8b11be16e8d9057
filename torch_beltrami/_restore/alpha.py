"""Whether the last of two or four channels is alpha, and which pixels it hides."""

import torch
from torch import Tensor

from .images import by_strips, widen
from .summary import Summary

LEAST_SIDE = 16
"""Smaller images hold too little evidence of how they are stored."""
_SPIKES = 0.005  # Noise makes 2 to 40 % of the samples local extrema, an alpha channel hardly any.
_ROUGHER = (
    3.0  # By this factor in the typical difference, what is hidden is no part of the picture.
)


def has_alpha(image: Tensor) -> bool:
    """It has no noise, and either another channel has some, or it is opaque wherever it shows."""
    if image.ndim != 3 or len(image) not in (2, 4) or min(image.shape[1:]) < LEAST_SIDE:
        return False
    last = Summary.of(image[-1:])
    opaque = 2 * (last.values == last.bounds.max()).sum() >= (last.values != 0).sum()
    return not _is_noisy(image[-1]) and (bool(opaque) or any(map(_is_noisy, image[:-1])))


def _is_noisy(plane: Tensor) -> bool:
    def extrema(x: Tensor) -> Tensor:
        neighbours = torch.stack([x[:-2, 1:-1], x[2:, 1:-1], x[1:-1, :-2], x[1:-1, 2:]])
        inner = x[1:-1, 1:-1]
        return ((inner > neighbours).all(0) | (inner < neighbours).all(0)).sum().view(1, 1)

    return int(by_strips(extrema, plane).sum()) >= _SPIKES * plane.numel()


def hidden(image: Tensor) -> Tensor | None:
    """(1, H, W): the fully transparent pixels of an image that `has_alpha`, or None.

    A mask, labels and sparse counts have no noise either. So unless the channel is a soft edge in
    eight bits, its zeros hide pixels only if those are flat, or far rougher than the others.
    """
    clear, alpha = image[-1:] == 0, widen(image[-1])
    if clear.all() or not clear.any():
        return None
    if image.dtype == torch.uint8 and alpha.max() > 127 and len(alpha.unique()) > LEAST_SIDE:
        return clear
    rows = slice(None, None, len(alpha) // 256 + 1)
    steps, zero = widen(image[:-1, rows]).diff().abs().sum(0), clear[0, rows]
    unseen, seen = (steps[x[:, 1:] & x[:, :-1]].cpu().nanmedian() for x in (zero, ~zero))
    return clear if unseen > _ROUGHER * seen or unseen == 0 < seen else None
