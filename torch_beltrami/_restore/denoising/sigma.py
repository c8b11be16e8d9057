"""The forms in which a caller may state the noise."""

import numbers

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..images import Pixels


def arrange(sigma: object, pixels: Pixels) -> Tensor:
    """What broadcasts to the values, on the CPU, from a number, one for each channel, or a map."""
    (count, channels), layout = pixels.values.shape[:2], pixels.layout
    given, ones = _as_tensor(sigma), [1] * layout.ndim
    if given.numel() == 1:
        levels = given.reshape(1, 1, *ones)
    elif (arranged := layout.arrange_map(given)) is not None:
        levels = arranged
    elif given.shape in ((channels,), (*layout.batch, channels)):
        levels = given.reshape(-1, channels, *ones)
    else:
        raise ValueError(
            f"sigma must be a number, one for each of {channels} channels, or a map of shape "
            f"{layout.describe_maps()}, got shape {tuple(given.shape)}"
        )
    return levels.expand(count, *levels.shape[1:])


def _as_tensor(sigma: object) -> Tensor:
    if isinstance(sigma, numbers.Number):
        sigma = _checks.number("sigma", sigma, zero=True)
    array = np.array(sigma.detach().cpu().double().numpy() if isinstance(sigma, Tensor) else sigma)
    if array.dtype.kind not in "uif":
        raise TypeError(f"sigma must be a number or an array of them, got {sigma!r:.80}")
    wrong = ~((array >= 0) & (array < np.inf))
    if wrong.any():
        raise ValueError(f"sigma must be finite and zero or positive, got {array[wrong][0]}")
    return torch.from_numpy(array.astype("f8", copy=False))
