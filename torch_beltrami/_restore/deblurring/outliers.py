"""Hot pixels and cosmic rays: samples that no blurred scene explains."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional as F

from ..images import narrow, widen
from ..tiling import Tiling, part
from ..units import Units
from .canvas import Canvas
from .model_error import error_filter

_ROUNDS = 6  # A strong outlier hides weaker ones beside it until it has been replaced.
_SIGNIFICANT = 6.0  # In deviations.
# An outlier must explain the error better than a point of the scene does, by this factor times the
# likeness of the two, within these bounds.
_LEAD, _LEAD_BOUNDS = 2.0, (0.8, 1.25)
_LEAST = 0.02  # Of the range of the bulk of the image. A smaller outlier does no visible harm.
_MOST_CANDIDATES = 0.03  # Of the samples, in one round.
_ALONE, _TYPICAL = 1.5, 15  # In its 5×5 square, it stands out by 1.5 times the 16th least.
_ALIKE = 1.6  # Neighbours on the track of a cosmic ray differ in height by less than this factor.
_MAD = 0.6745  # The median size of a standard normal variable.


def repair(
    image: Tensor, kernel: Tensor, units: Units, tiling: Tiling, photon: float = 0.0
) -> tuple[Tensor, Tensor | None]:
    """The (C, *spatial) image with medians in place of its outliers, and their mask.

    In `units`, the bulk of the image spans about one. For counts, `photon` is what one adds.
    """
    repaired, marks = image, None
    for read, keep, write in tiling.pieces(image.shape[1:]):
        x = units.apply(part(image, read), tiling.like)
        zero = -float(units.offset) / float(units.scale)
        found = _repair_tile(x, kernel, zero, photon / float(units.scale))
        if part(found, keep).any():
            if marks is None:
                repaired, marks = image.clone(), torch.zeros_like(image, dtype=torch.bool)
            own, values = (part(y[0], keep).to(image.device) for y in (found, x))
            before = widen(part(image, write))
            after = before.where(~own, units.offset + units.scale * values.to(before.dtype))
            part(repaired, write).copy_(narrow(after, image.dtype))
            part(marks, write).copy_(own)
    return repaired, marks


def _repair_tile(x: Tensor, kernel: Tensor, zero: float, photon: float) -> Tensor:
    """Replace the outliers of (1, C, *spatial) in place, and return their mask.

    Two matched filters compete for each peak of the error: one for a single wrong sample, and one
    for a point of the scene, which the kernel has spread. So stars and glints stay.
    """
    canvas, removed = Canvas(kernel, x, None), torch.zeros_like(x)
    power = canvas.spectrum.abs().square()
    passing = error_filter(power, canvas.size)
    gain = passing.mean()
    to_point = canvas.spectrum.conj() * passing / ((power * passing).mean() * gain).sqrt()
    likeness = torch.fft.irfftn(to_point, canvas.size).abs().max()
    lead = (_LEAD * likeness).clamp(*_LEAD_BOUNDS)
    planes = (x == x.max()).flatten(1, -3).to(x.dtype)  # A clipped area is a light, not a fault.
    thick = F.avg_pool2d(planes, 3, 1, 1) > 0.6
    lamps = (F.max_pool2d(thick.to(x.dtype), 5, 1, 2) > 0).view_as(x)
    for _ in range(_ROUNDS):
        whole = canvas.extend(x)
        error = canvas.filter(whole, passing / gain)[canvas.frame]
        size = error.abs()
        least = (_SIGNIFICANT / _MAD * size.flatten()[::7].median()).clamp(min=_LEAST)
        places = ((size > least) & ~lamps).nonzero()
        if len(places) > (most := math.ceil(_MOST_CANDIDATES * x.numel())):
            places = places[size[tuple(places.T)].topk(most).indices]
        index, usual = tuple(places.T), _medians(x, places, 2)
        excess = (x[index] - usual) * error[index].sign()
        wrong = excess > (size[index] / 2).clamp(min=least)
        if photon:
            roots = [(y - zero).clamp(min=0).sqrt() for y in (x[index], usual)]
            wrong &= (roots[0] - roots[1]).abs() > _SIGNIFICANT / 2 * math.sqrt(photon)
        places, usual = places[wrong], usual[wrong]
        if not len(places):
            break
        as_point = _largest_nearby(canvas.filter(whole, to_point).abs_(), kernel)[canvas.frame]
        rival = lead * as_point[tuple(places.T)]
        nearby = _SIGNIFICANT / _MAD * _medians(size, places, 4)
        excess = x[tuple(places.T)] - usual
        scatter = (_around(x, places, 2) - usual[:, None]).abs().sort(1).values[:, _TYPICAL]
        alone = (size[tuple(places.T)] > rival.maximum(nearby)) & (excess.abs() > _ALONE * scatter)
        ratios = _around(removed, places, 1) / excess[:, None]
        wrong = alone | ((ratios > 1 / _ALIKE) & (ratios < _ALIKE)).any(1)  # Or on the same track.
        if not wrong.any():
            break
        index = tuple(places[wrong].T)
        x[index], removed[index] = usual[wrong], excess[wrong]
    return removed != 0


def _medians(x: Tensor, places: Tensor, reach: int) -> Tensor:
    values = _around(x, places, reach)
    return values.sort(1).values[:, values.shape[1] // 2]


def _around(x: Tensor, places: Tensor, reach: int) -> Tensor:
    """The values of a square in the plane around each of the `places`, one to a row."""
    moves = torch.tensor([*product(range(-reach, reach + 1), repeat=2)], device=x.device)
    index = [*places.T[..., None]]
    for axis in (-2, -1):
        last = x.shape[axis] - 1
        index[axis] = (last - (last - (index[axis] + moves[:, axis]).abs()).abs()).clamp(min=0)
    return x[tuple(index)]


def _largest_nearby(x: Tensor, kernel: Tensor) -> Tensor:
    """Over the places from which the stronger taps of the kernel reach each sample."""
    taps = (kernel > kernel.max() / 4).nonzero()
    for axis in range(-kernel.ndim, 0):
        reach = int((taps[:, axis] - kernel.shape[axis] // 2).abs().max())
        lines = x.movedim(axis, -1)
        lines = F.max_pool1d(lines.flatten(0, -2)[None], 2 * reach + 1, 1, reach).view(lines.shape)
        x = lines.movedim(-1, axis)
    return x
