"""Denoising along one axis, for images of one row and for the profiles of stripes."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._grid import mirror
from ..summary import median

_WIDTHS = [0.7 * 1.5**i for i in range(9)]  # Of the Gaussians that are tried: 0.7 to 18 samples.
_WINDOW = 10.0  # The width over which their errors are compared.
_TEMPERATURE = 0.1  # Errors that differ by less than this share of σ² are as good as equal.


def _gaussian(width: float, like: Tensor) -> Tensor:
    reach = math.ceil(4 * width)
    places = torch.arange(-reach, reach + 1, device=like.device).to(like.dtype)
    return (-0.5 * (places / width).square()).softmax(0)


def _blur(x: Tensor, taps: Tensor) -> Tensor:
    padded = mirror(x, -1, len(taps) // 2, len(taps) // 2)
    return F.conv1d(padded[:, None], taps[None, None])[:, 0]


def smooth(x: Tensor, sigma: Tensor) -> Tensor:
    """(C, n) without white noise of `sigma`.

    Each place gets the filters whose error is least there, by Stein's unbiased estimate. So a
    peak or a step is smoothed less than the stretches beside it.
    """
    unit = torch.where(sigma > 0, sigma, 1).amax(1, keepdim=True)
    z, variance = (x - median(x, 1)) / unit, (sigma / unit).square()
    changes, errors = [torch.zeros_like(z)], [variance.expand_as(z)]
    for width in _WIDTHS:
        taps = _gaussian(width, z)
        rest = z - _blur(z, taps)
        changes.append(_blur(rest, taps) - rest)  # Blurring the rest again spares curved parts.
        own_weight = 2 * taps.max() - taps.square().sum()
        errors.append(changes[-1].square() + (2 * own_weight - 1) * variance)
    local = torch.stack([_blur(error, _gaussian(_WINDOW, z)) for error in errors])
    change = ((-local / _TEMPERATURE).softmax(0) * torch.stack(changes)).sum(0)
    return torch.where(sigma > 0, x + unit * change, x)
