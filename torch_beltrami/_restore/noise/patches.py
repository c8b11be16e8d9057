"""The level of white noise in an image, from the principal components of its patches."""

import math

import numpy as np
import torch
from torch import Tensor

from ..images import middle_plane, widen
from .differences import between_holes

_MOST_PATCHES = 20_000
_PATCHES_PER_DIMENSION = 20
_LEVEL = 1.9  # The lowest eigenvalues span 1.1 to 1.3 under white noise, and over 2 in a JPEG.


def estimate(image: Tensor) -> float:
    """The deviation of the noise in (C, *spatial), in its own units.

    Patches of a photograph lie near a subspace, so most eigenvalues of their covariance belong
    to the noise alone. Those are symmetric about their mean: drop the largest until the mean
    has come down to the median.
    """
    if image.ndim == 4:
        slices = image.unbind(1)[:: max(1, image.shape[1] // 9)]
        return float(np.median([estimate(plane) for plane in slices]))
    unit, values = _eigenvalues(image)
    if not len(values):
        return 0.0
    for kept in range(len(values), 0, -1):
        if values[:kept].mean() <= values[kept // 2]:
            break
    return unit * math.sqrt(values[:kept].mean())


def is_intact(image: Tensor) -> bool:
    """Whether (C, *spatial) has a floor of white noise, which compression or denoising removes."""
    _, values = _eigenvalues(middle_plane(image))
    return bool(len(values)) and bool(values[3 * len(values) // 10] < _LEVEL * values[0])


def _eigenvalues(image: Tensor) -> tuple[float, Tensor]:
    """A unit, and in it those of the patches' covariance, rising; none if patches are few."""
    patches = _patches(image)
    varying = (patches != patches[:, :, :1]).any(2)
    # Padding, burnt-out sky and constant channels hold no noise, and would hide that of the rest.
    patches = patches[varying.any(1)][:, varying.any(0)].flatten(1)
    count, dimensions = patches.shape
    if count <= 2 * dimensions or dimensions == 0:
        return 0.0, patches.new_empty(0)
    unit = patches.abs().max().item()  # So that no square overflows or vanishes.
    return unit, torch.linalg.eigvalsh(torch.cov(patches.T / unit)).clamp(min=0)


def estimate_around(image: Tensor, holes: Tensor | None) -> float:
    """The same for a blurred image, where the seams of many filled holes would pass for noise."""
    if holes is not None and holes.diff().sum() + holes.diff(dim=-2).sum() > holes.numel() / 50:
        return between_holes(image, holes) or estimate(image)
    return estimate(image)


def photon_gain(image: Tensor) -> float:
    """What one photon adds to a sample. Whole numbers are counts, unless their noise is greater."""
    middle = [slice(max(n // 2 - 256, 0), n // 2 + 256) for n in image.shape[1:]]
    values = widen(image[(slice(None), *middle)]).clamp(min=0)
    # Roots have one deviation at any brightness. Where few photons arrive it falls short, but
    # then the least value above zero is one photon.
    gain = estimate(2 * values.sqrt()) ** 2
    least = values[values > 0].min().item() if values.any() else 1.0
    if (values == 0).float().mean() > 0.01 and ((values / least + 1e-3).frac() < 2e-3).all():
        return gain if gain > 3 * least else least
    counted = bool((values.frac() == 0).all()) and gain < 1.5
    return 1.0 if counted or gain == 0 else gain


def _patches(image: Tensor) -> Tensor:
    """(count, channels, samples), as large as the image has enough of, in float64."""
    channels, height, width = image.shape
    for side in range(7, 1, -1):
        rows, columns = min(side, height), min(side, width)
        places = (height - rows + 1) * (width - columns + 1)
        if places >= _PATCHES_PER_DIMENSION * channels * rows * columns:
            break
    stride = math.ceil(math.sqrt(places / _MOST_PATCHES))
    patches = image.unfold(1, rows, stride).unfold(2, columns, stride)
    return (
        widen(patches).cpu().double().permute(1, 2, 0, 3, 4).reshape(-1, channels, rows * columns)
    )
