"""The level of white noise, from differences between neighbouring samples."""

import math

import torch
from torch import Tensor

from ..images import widen
from ..summary import median

_SHORTEST = 32  # In fewer samples, noise cannot be told from the signal.
_THIRD_DIFFERENCE = 0.6745 * math.sqrt(20)  # Its median size, for white noise of deviation one.


def along_rows(x: Tensor) -> Tensor:
    """The deviation of white noise in each row of (C, n)."""
    if x.shape[1] < _SHORTEST:
        return x.new_zeros(len(x), 1)
    return median(x.diff(3).abs(), 1) / _THIRD_DIFFERENCE


def between_holes(image: Tensor, holes: Tensor) -> float:
    """The deviation of white noise, from runs of four valid samples; or zero if there are none."""
    rows = slice(None, None, max(1, image[0].numel() // 1_000_000))
    thirds = widen(image[..., rows, :]).masked_fill(holes[..., rows, :], torch.nan).diff(3).abs()
    thirds = thirds[thirds > 0]
    return thirds.median().item() / _THIRD_DIFFERENCE if len(thirds) else 0.0
