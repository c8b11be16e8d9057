"""The forms in which a caller may state the noise."""

import numbers

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .images import AnyImage, ChannelAxis, Pixels, unpack


def arrange(sigma: object, image: AnyImage, pixels: Pixels, channel_axis: ChannelAxis) -> Tensor:
    """(N, C or 1, H or 1, W or 1), from a number, one for each channel, or a map."""
    values, batch = pixels.values, tuple(pixels.batch)
    count, channels, *size = values.shape
    levels = _as_tensor(sigma)
    shape, own = tuple(levels.shape), getattr(image, "shape", (*size, channels))
    if levels.numel() == 1:
        levels = levels.reshape(1, 1, 1, 1)
    elif shape == tuple(own):
        given = levels if isinstance(image, Tensor) else levels.cpu().numpy()
        levels = unpack(given, channel_axis if hasattr(image, "shape") else -1).values  # type: ignore[type-var]
    elif shape in (tuple(size), (*batch, *size), (*batch, 1, *size), (*batch, *size, 1)):
        levels = levels.reshape(-1, 1, *size)
    elif shape in ((channels,), (*batch, channels)):
        levels = levels.reshape(-1, channels, 1, 1)
    else:
        raise ValueError(
            f"sigma must be a number, one for each of {channels} channels, or a map of shape "
            f"{tuple(size)} or {tuple(own)}, got shape {shape}"
        )
    return levels.to(values.device).expand(count, -1, -1, -1)


def _as_tensor(sigma: object) -> Tensor:
    if isinstance(sigma, numbers.Number):
        return torch.tensor(_checks.number("sigma", sigma, zero=True), dtype=torch.float64)
    array = np.array(sigma.detach().cpu().double() if isinstance(sigma, Tensor) else sigma)
    if array.dtype.kind not in "uif":
        raise TypeError(f"sigma must be a number or an array of them, got {sigma!r:.80}")
    wrong = ~((array >= 0) & (array < np.inf))
    if wrong.any():
        raise ValueError(f"sigma must be finite and zero or positive, got {array[wrong][0]}")
    return torch.from_numpy(array.astype("f8", copy=False))
