"""Signs that the kernel or the noise model does not suit an image. All tensors are on the CPU."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ... import _checks
from . import model_error
from .spectrum import Spectra

_ROUND = 0.9  # A kernel counts as round if it correlates this well with a Gaussian.
_APERTURE = 0.55  # In pixels: the edges of a sharp photograph are blurred by about this Gaussian.
_CLEAR = 30  # An edge is measured if it is this many deviations of the noise high,
_STRONG = 0.25  # and this share of the highest,
_ONE_WAY = 0.9  # and this share of the changes across it have one sign.
_LEAST_EDGES = 20
_STEEPEST = 0.9  # The quantile of the edges that is compared with the kernel's.
_SURELY, _CAUTION = 1.2, 6  # Print stays below this ratio. Beyond, the error grows by this power.

# Either sign alone is enough above its second value, and both together above their first. They
# were chosen on photographs and textures under exact Gaussians, and under ones that did harm.
_TOO_STEEP, _TOO_DETAILED = (1.03, 1.25), (0.0, 0.7)
_SHALLOW = 0.4  # Exact kernels and measured camera shake give their gaps 0.5 of the depth or more.
_LEAST_SAMPLES = 32**2  # The spectrum of a smaller image says nothing.
_LEAST_NOISE = 1e-4  # In units of about the image's range.

_STAR = 4  # A bright point rises this many times the sky's level above it,
_SKY = 0.08  # and half of the image lies within this share of the point's height.


Parts = Sequence[tuple[Tensor, Tensor]]
"""Pieces (C, *spatial) of an image, each with where it is known."""


def steepness(parts: Parts, kernel: Tensor, sigma: float) -> float:
    """The slope of the image's steepest edges over what a round kernel allows. Zero if unknown."""
    ratios = [kernel.new_empty(0)]
    for axis in (0, 1) if kernel.ndim == 2 and _is_round(kernel) else ():
        # The steepest slope of a blurred step is 1/(σ√2π).
        bound = (kernel.sum(1 - axis).max().item() ** -2 + 2 * math.pi * _APERTURE**2) ** -0.5
        planes = (x.masked_fill(~known, torch.nan).mean(0).movedim(axis, 1) for x, known in parts)
        ratios.append(_slopes(list(planes), math.ceil(1 / bound), sigma) / bound)
    found = torch.cat(ratios)
    return found.quantile(_STEEPEST).item() if len(found) >= _LEAST_EDGES else 0.0


def caution(steepness: float) -> float:
    """A factor on the model's error, for an image with edges of that `steepness`."""
    return min(max(steepness / _SURELY, 1), 1.25) ** _CAUTION


def check_width(parts: Parts, kernel: Tensor, steepness: float, sigma: float) -> None:
    """Warn if the image, with noise of `sigma`, is sharper than the kernel would leave it."""
    if parts[0][0][0].numel() < _LEAST_SAMPLES:
        return
    images = (model_error.with_consistent_gaps(x, known, kernel) for x, known in parts)
    spectra = [Spectra.of(x, kernel, max(sigma, _LEAST_NOISE)) for x in images]
    rise = statistics.median_high(x.rise() for x in spectra)
    depth = 1.0 if _is_round(kernel) else statistics.median_low(x.gap_depth() for x in spectra)
    if steepness > _TOO_STEEP[rise <= _TOO_DETAILED[0]]:
        sign = f"edges {steepness - 1:.0%} steeper"
    elif rise > _TOO_DETAILED[1] or depth < _SHALLOW:
        sign = "more fine detail"
    else:
        return
    _checks.warn(
        f"the image has {sign} than this kernel allows. Unless it was sharpened or compressed, or "
        "has coarse noise, the kernel is too wide and will cause halos; try a narrower one"
    )


def _is_round(kernel: Tensor) -> bool:
    places = torch.meshgrid(*(torch.arange(n, device="cpu") for n in kernel.shape), indexing="ij")
    squares = sum((x - (x * kernel).sum()).square() for x in places)
    gaussian = (-squares / (squares * kernel).sum().clamp(min=1e-3)).exp()
    return bool(F.cosine_similarity(kernel.flatten(), gaussian.flatten(), 0) > _ROUND)


def _slopes(planes: Sequence[Tensor], reach: int, sigma: float) -> Tensor:
    """For each clear step along a row, the share of its height that lies between two neighbours."""
    wide = [x.diff().unfold(1, 2 * reach + 1, 1) for x in planes if x.shape[1] > 2 * reach + 1]
    if not wide:
        return planes[0].new_empty(0)
    changes = torch.cat([x.flatten(0, 1) for x in wide])
    height, sizes = changes.sum(1).abs(), changes.abs()
    least = max(_CLEAR * sigma, _STRONG * height.nan_to_num().max().item())
    height, sizes = height[height > least], sizes[height > least]
    steps = (height > _ONE_WAY * sizes.sum(1)) & (sizes[:, reach] == sizes.amax(1))
    return (sizes[:, reach] / sizes.sum(1))[steps]


def check_stars(levels: Sequence[float], highest: float) -> None:
    """Under the Gaussian model, the shot noise of a bright point is fitted with a black ring.

    `levels` are the image's first and third quartiles.
    """
    sky, upper = levels
    if upper > sky and highest - sky > max((upper - sky) / _SKY, _STAR * abs(sky)):
        _checks.warn(
            "the image shows bright points on a dark ground, which may get black rings; if it "
            "holds photon counts, choose the noise 'poisson'"
        )
