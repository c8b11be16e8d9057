"""How fine the detail of a scene in counts has to be.

Fitted freely, a bright blob collapses into points, which explain its counts just as well. So the
scene is sought as another one blurred by a bell, the widest that the counts do not speak against.
This is the method of sieves (Snyder and Miller, 1985).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..tiling import Region
from .canvas import Canvas

_WIDTHS = (0.5, 0.7, 0.9, 1.1)  # In samples.
_SPARSE = 4.0
_SAMPLES = 128**2
_ITERATIONS = 100
_AROUND = 4.0  # The width of the bell over which the deviance is summed.
_AGAINST = 10.0  # A rise of that sum that chance does not explain.


def sharpest_part(counts: Tensor, kernel: Tensor) -> Region:
    """Where (C, *spatial) `counts` stand out most from their surroundings."""
    size = counts.shape[1:]
    fine = interpolate(counts[None], [-(-n // 3) for n in size], mode="area").clamp_(min=0).sqrt_()
    coarse = interpolate(fine, [-(-n // 9) for n in size], mode="area")
    contrast = (fine - interpolate(coarse, fine.shape[2:])).sum((0, 1))
    peak, region = torch.unravel_index(contrast.argmax(), contrast.shape), []
    for n, taps, place in zip(size, kernel.shape, peak, strict=True):
        side = min(n, max(round(_SAMPLES ** (1 / kernel.ndim)), 2 * taps))
        start = min(max(3 * int(place) - side // 2, 0), n - side)
        region.append(slice(start, start + side))
    return tuple(region)


def widest(kernel: Tensor, counts: Tensor, holes: Tensor | None) -> float:
    """The grain of (1, C, *spatial) `counts`, or zero if they hold points."""
    canvas, found = Canvas(kernel, counts, holes), 0.0
    free = _deviance(canvas, counts)
    area = (2 * math.pi * _AROUND**2) ** (kernel.ndim / 2)
    # Only objects on a dark ground collapse. Elsewhere the edges are worth more.
    sparse = counts.max() > _SPARSE * counts.median()
    for width in _WIDTHS if sparse else _WIDTHS[:1]:
        rise = _deviance(Canvas(kernel, counts, holes, width), counts) - free
        if area * canvas.filter(rise, canvas.bell(_AROUND)).max() > _AGAINST:
            break
        found = width
    return found


def _deviance(canvas: Canvas, counts: Tensor) -> Tensor:
    """Of each sample, after accelerated Richardson–Lucy iterations."""
    observed, seen = canvas.extend(counts.clamp(min=0)), canvas.seen.to(counts.dtype)
    exposure = canvas.adjoint(seen).clamp_(min=1e-3)
    x = before = canvas.blur(observed).clamp_(min=1e-3)
    observed *= seen
    for i in range(_ITERATIONS):
        ahead = x * (x / before).clamp_(0.25, 4).pow_(i / (i + 3))
        ratio = observed / canvas.blur(ahead).clamp_(min=1e-4)
        before, x = x, (ahead * canvas.adjoint(ratio) / exposure).clamp_(min=1e-6)
    fit = canvas.blur(x).clamp_(min=1e-4)
    return 2 * seen * (fit - observed + torch.xlogy(observed, observed / fit))
