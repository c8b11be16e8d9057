"""How fine the detail of a scene in counts has to be.

Fitted freely, a bright blob collapses into points, which explain its counts just as well. So the
scene is sought as another one blurred by a Gaussian. This is the method of sieves (Snyder and
Miller, 1985). The sieve's width is the one with the least estimated error.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..tiling import Region
from .canvas import Canvas
from .counts import richardson_lucy

_WIDTHS = (0.0, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.4, 1.6)  # In samples.
_WIDEST_IN_A_PICTURE = 0.5  # Only objects on a dark ground collapse. Elsewhere edges matter more.
_SPARSE = 4.0  # In a sparse scene the brightest sample is this many times the median,
_GATHERED = 0.6  # and the brightest tenth holds this share of all that exceeds the median.
_SAMPLES = 128**2  # The size of the part on which the width is chosen.
_ITERATIONS = 80
_NUDGE = 0.3  # The perturbation that measures a fit's sensitivity, in deviations of the noise.
_PROBES = 4  # A few bright stars rule the estimate, so one perturbation leaves much to chance.
_DAMPING = 1e-3  # Errors are weighed as if deblurred, down to this power of the kernel.


def is_sparse(counts: Tensor) -> bool:
    values = counts.flatten().sort().values
    median = values[len(values) // 2]
    above = (values - median).clamp_(min=0)
    brightest = above[-max(1, len(values) // 10) :]
    return bool((values[-1] > _SPARSE * median) & (brightest.sum() > _GATHERED * above.sum()))


def sharpest_part(counts: Tensor, kernel: Tensor) -> Region:
    """Where (C, *spatial) `counts` stand out most from their surroundings."""
    size = counts.shape[1:]
    # On the CPU, since MPS has no area interpolation at uneven sizes.
    fine = (
        interpolate(counts[None].cpu(), [-(-n // 3) for n in size], mode="area")
        .clamp_(min=0)
        .sqrt_()
    )
    coarse = interpolate(fine, [-(-n // 9) for n in size], mode="area")
    contrast = (fine - interpolate(coarse, fine.shape[2:])).sum((0, 1))
    peak, region = torch.unravel_index(contrast.argmax(), contrast.shape), []
    for n, taps, place in zip(size, kernel.shape, peak, strict=True):
        side = min(n, max(round(_SAMPLES ** (1 / kernel.ndim)), 2 * taps))
        start = min(max(3 * int(place) - side // 2, 0), n - side)
        region.append(slice(start, start + side))
    return tuple(region)


def best_width(kernel: Tensor, counts: Tensor, holes: Tensor | None) -> float:
    """The sieve's width for (1, C, *spatial) `counts`, or zero if they hold points."""
    counts, plain = counts.clamp(min=0), Canvas(kernel, counts, holes)
    shape = (_PROBES, *counts.shape[1:])
    signs = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    noise = signs.sign().to(counts) * counts.sqrt()
    weights = (plain.spectrum.abs().square() + _DAMPING).rsqrt()

    def weighed(x: Tensor) -> Tensor:
        return plain.filter(plain.embed(x) * plain.seen, weights)

    @cache
    def risk(width: float) -> float:
        """Stein's unbiased estimate, up to a constant, with Monte Carlo for the divergence."""
        canvas = Canvas(kernel, counts, holes, width)
        scenes = richardson_lucy(canvas, torch.cat([counts, counts + _NUDGE * noise]), _ITERATIONS)
        fit, nudged = canvas.blur(scenes)[canvas.frame].split([1, _PROBES])
        follows_noise = (weighed(noise) * weighed(nudged - fit)).sum() / (_NUDGE * _PROBES)
        return (weighed(fit - counts).square().sum() + 2 * follows_noise).item()

    widths = _WIDTHS if is_sparse(counts) else (0.0, _WIDEST_IN_A_PICTURE)
    # Between narrow widths the risk hardly changes, and by chance. So the search starts coarse.
    start = min(range(0, len(widths), 3), key=lambda i: risk(widths[i]))
    return min(widths[max(start - 2, 0) : start + 3], key=risk)
