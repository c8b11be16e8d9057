"""Clipped highlights. Their samples say only that the light was at least that bright."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..images import by_strips
from ..summary import Summary
from ..tiling import Tiling, part
from ..units import Units
from .canvas import Canvas
from .model_error import error_filter, with_consistent_gaps

_LEAST_CLIPPED = 5
_NEARLY = 0.006  # Of the range. Compression ripples a clipped area by about this much.
_PILE_UP = 3  # The top of the range holds this many times the samples of a band below it.

# In units of the range of the image.
_LAMP = 2.0  # A light this bright cannot be fitted without black rings around it.
_TRACE = 0.003  # Its blur disturbs the samples to which it adds this much.

_LAMP_SIDE = 11  # In samples.
_LEAST_SHARE = 0.25  # At least this much of a lamp's light falls on clipped samples,
_NEARLY_ALL = 0.9  # and at least this much of what does for any point nearby.


class Highlights(NamedTuple):
    clipped: Tensor
    lamps: Tensor
    """Where the sharp scene is far brighter than the top of the range."""
    glare: Tensor
    """The samples that the blur of the lamps reaches."""
    top: float


def find(image: Tensor, kernel: Tensor, tiling: Tiling) -> Highlights | None:
    """In (C, *spatial), if its samples pile up at the top of its range."""
    low, top = Summary.of(image).extremes
    band = _NEARLY * (top - low)
    # Few counts or few bits leave wide gaps between values, so the band below starts at a value.
    below = by_strips(lambda x: x.masked_fill(x >= top - band, low).max().view(1, 1), image).max()

    def count(x: Tensor) -> Tensor:
        return torch.stack([(x >= y).sum() for y in (top, top - band, below - 1.5 * band)])[None]

    at_top, near, within = by_strips(count, image).sum(0).tolist()
    if at_top < _LEAST_CLIPPED or near <= _PILE_UP * (within - near) / 2:
        return None
    clipped = by_strips(lambda x: x >= top - band, image)
    found = Highlights(clipped, torch.zeros_like(clipped), torch.zeros_like(clipped), top)
    for read, keep, write in tiling.pieces(image.shape[1:]):
        if part(clipped, read).any():
            x = Units(low, top - low).apply(part(image, read), tiling.like)
            masks = _lamps(x, part(clipped, read).to(x.device), kernel)
            for whole, piece in zip(found[1:3], masks, strict=True):
                part(whole, write).copy_(part(piece[0], keep))
    return found


def _lamps(x: Tensor, clipped: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """From a quick linear estimate of the scene, with the clipped samples free to be brighter."""
    canvas = Canvas(kernel, x, None)
    filled = with_consistent_gaps(x[0], ~clipped, kernel)[None].maximum(x)
    power = canvas.spectrum.abs().square()
    inverse = canvas.spectrum.conj() * (1 - error_filter(power, canvas.size)) / (power + 1e-12)
    scene = canvas.filter(canvas.extend(filled), inverse)
    # For each point of the scene, the share of its light that falls on clipped samples.
    share = canvas.adjoint(canvas.embed(clipped[None].to(x.dtype)))
    if not (lamps := (share > _LEAST_SHARE) & (scene > _LAMP)).any():
        return lamps[canvas.frame], lamps[canvas.frame]
    peaks = _largest_nearby(scene)
    near = (share > _LEAST_SHARE) & (peaks > _LAMP)
    lamps = near & (share > _NEARLY_ALL * _largest_nearby(share))
    glare = canvas.blur((lamps | (near & (scene > peaks / 2))) * peaks) > _TRACE
    return lamps[canvas.frame], glare[canvas.frame]


def _largest_nearby(x: Tensor) -> Tensor:
    for size in ((1, _LAMP_SIDE), (_LAMP_SIDE, 1)):
        x = F.max_pool2d(x.flatten(1, -3), size, 1, [n // 2 for n in size]).view_as(x)
    return x
