"""How far an image is from being the kernel's blur of any scene.

A blur leaves next to nothing at the frequencies where its kernel is weak. Whatever the image holds
there is error: noise, but also compression, a denoiser's traces, gamma or a kernel that is slightly
wrong. Deblurring amplifies all of it, so the prior has to be strong enough for all of it. Unlike
noise, the other errors gather at edges, so it is their peaks that decide.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._schemes.conjugate_gradients import Iterate, System, advance
from ..noise import patches
from ..tiling import Region
from .canvas import Canvas, frequencies, squared_length

_GAP, _DEEP_GAP = 0.05, 0.003  # The kernel K is weak at a frequency f if K² is below this times f².
_SAMPLES = 224**2  # Of each part that is measured.
_MOST_PARTS = 6
_TAPER, _PATCH, _PEAK = 24, 7, 0.98  # In samples; in samples; and the quantile among the patches.
_FILLING_STEPS = 15

# The deviation that served best is the image's gradient times this factor, and times these powers
# of: the deep gaps' peak error, the gaps' peak and mean error, each over the gradient; and the
# kernel's norm. They were fitted on Levin's captures, on textures and print, and on training
# photographs that were exact, compressed, denoised, or blurred in linear light or more narrowly.
_FACTOR, _POWERS = 0.331, (0.55, 0.96, -0.77, -0.42)
# A kernel whose K² is above this at nine frequencies in ten amplifies little, and its gaps are
# too shallow to hide the scene. The deviation falls in proportion, and much faster if the image
# shows no sign of processing.
_SHALLOW = 3e-3
_EVEN = 1.6  # The peak of the error of noise alone is less than this many times its mean.
_CHANCE, _CLEAR = 1.42, 1.7  # An exact model gives up to the first times the noise.
_LEAST_NORM = 0.12  # The fit saw no kernel that is spread wider.


def parts(size: Sequence[int], kernel: Tensor) -> list[Region]:
    """A few regions, spread over the image, that stand for all of it."""
    usual, cuts = round(_SAMPLES ** (1 / len(size))), []
    for n, taps in zip(size, kernel.shape, strict=True):
        count = max(1, round(n / max(usual, 4 * taps)))
        cuts.append([slice(n * i // count, n * (i + 1) // count) for i in range(count)])
    regions = list(product(*cuts))
    count = min(len(regions), _MOST_PARTS)
    # Steps of the golden ratio do not fall into one column of the grid.
    places = {int(len(regions) * ((i * 0.618034 + 0.5) % 1)) for i in range(count)}
    return regions if count == len(regions) else [regions[i] for i in sorted(places)]


def error_filter(power: Tensor, size: Sequence[int], gap: float = _GAP) -> Tensor:
    """One minus Wiener's filter, from K²: it passes what no blurred scene explains."""
    squares = squared_length(frequencies(size, power))
    return gap * squares / (power + gap * squares + 1e-12)


class Error(NamedTuple):
    deviation: float
    """What to tell the prior."""
    even: bool
    """Whether the error is spread over the image as noise is."""


def measure(pieces: Sequence[tuple[Tensor, Tensor]], kernel: Tensor) -> Error:
    """Each piece is a (C, *spatial) part of the image on the CPU, and where it is known."""
    deviations, even = zip(*(_measure(*piece, kernel) for piece in pieces), strict=True)
    deviation, first = math.hypot(*deviations) / math.sqrt(len(pieces)), pieces[0][0]
    weakest = torch.fft.rfftn(kernel, first.shape[1:]).abs().square().quantile(0.1).item()
    if weakest > _SHALLOW:
        deviation *= (_SHALLOW / weakest) ** (3 if patches.is_intact(first) else 1)
    return Error(deviation, 2 * sum(even) >= len(even))


def allowance(error: float, noise: float) -> float:
    """The deviation of the noise, unless that of the error is clearly more."""
    if error >= _CLEAR * noise:
        return error
    return noise * float(np.interp(error / noise, [_CHANCE, _CLEAR], [1, _CLEAR]))


def _measure(image: Tensor, known: Tensor, kernel: Tensor) -> Error:
    size, axes = image.shape[1:], tuple(range(-kernel.ndim, 0))
    image = with_consistent_gaps(image - image.mean(axes, True), known, kernel)
    steps = (image.diff(dim=axis).square().mean().item() for axis in axes if size[axis] > 1)
    gradient = math.sqrt(sum(steps))

    tapers = [min(_TAPER, n // 4) for n in size]
    rims = [5 * taper // 6 for taper in tapers]
    inner = (slice(None), *(slice(rim, n - rim) for rim, n in zip(rims, size, strict=True)))
    spectrum = torch.fft.rfftn(image * taper_window(size, tapers), dim=axes)
    power = torch.fft.rfftn(kernel, size).abs().square()
    shares = _patch_means(known[inner].float())

    def squared_errors(gap: float) -> Tensor:
        """Of each patch that is mostly known. White noise gives its variance."""
        passing = error_filter(power, size, gap)
        error = torch.fft.irfftn(spectrum * passing, size, axes)
        squares = (error.square() * known)[inner] / passing.square().mean()
        return (_patch_means(squares) / shares)[shares > 0.5]

    deep, errors = squared_errors(_DEEP_GAP), squared_errors(_GAP)
    if not gradient or not errors.any():
        return Error(0.0, False)
    squares = deep.quantile(_PEAK), errors.quantile(_PEAK), errors.mean()
    ratios = [math.sqrt(x) / gradient for x in squares] + [max(kernel.norm().item(), _LEAST_NORM)]
    deviation = _FACTOR * gradient * math.prod(x**p for x, p in zip(ratios, _POWERS, strict=True))
    return Error(deviation, ratios[1] < _EVEN * ratios[2])


def taper_window(size: Sequence[int], tapers: Sequence[int]) -> Tensor:
    """One in the middle, and falling to zero over that many samples at each end."""
    window = torch.ones((), dtype=torch.float32, device="cpu")
    for n, taper in zip(size, tapers, strict=True):
        places = torch.arange(n, dtype=torch.float32, device="cpu") + 0.5
        depth = (places.minimum(n - places) / max(taper, 0.5)).clamp(max=1)
        window = window[..., None] * (depth * math.pi / 2).sin() ** 2
    return window


def _patch_means(x: Tensor) -> Tensor:
    """Over the channels too."""
    pool = F.avg_pool2d if x.ndim == 3 else F.avg_pool3d
    return pool(x.mean(0, True), [min(_PATCH, n) for n in x.shape[1:]], 2).flatten()


def with_consistent_gaps(image: Tensor, known: Tensor, kernel: Tensor) -> Tensor:
    """With values for the unknown samples that add the least error, by conjugate gradients."""
    if known.all():
        return image
    canvas = Canvas(kernel, image[None], None)
    passing = error_filter(canvas.spectrum.abs().square(), canvas.size)
    x, free = canvas.extend(image[None]), canvas.embed(~known[None].expand(1, *image.shape))
    system = System(lambda x: -canvas.filter(x, passing) * free)
    state = Iterate.at_zero(system.negated(x))
    for _ in range(_FILLING_STEPS):
        state = advance(state, system)
    return (x + state.x)[canvas.frame][0]
