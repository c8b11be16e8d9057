"""The noise that a blind network finds in an image, cell by cell, and summaries of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._models.bands import CELL, SCALES, cell_means, spread, whole_cells
from ..._models.estimator import Noise
from ..._models.net import BeltramiNet
from ..._models.stages import enlarge
from ..._models.structure import WINDOW, fine_floor
from .. import channels, networks
from ..defects import find_flat
from ..holes import fill
from ..images import by_strips, middle_plane
from ..summary import Summary, median, on_host
from ..tiling import Tiling, part
from ..units import Units

_TILE, _MARGIN = 1024, 256  # The estimator pools over 128 samples in each of several rounds.
_SURVEYED = 256
WHITE = 1.25
"""The `coarseness` below which noise counts as white. White noise gives 1, a camera's 1.4 to 4."""

_EVEN = 0.065  # The logarithms of the estimates scatter by less than this on plain white noise.
_SURE = 0.9  # Assuming a tenth too much noise does no harm.
_LOUDEST = 4.0  # Times the median. Noisier cells, as in a lamp, count as this much.

# For `confidence`, chosen on Brodatz's textures and on reduced photographs.
_NEARBY = 12  # In cells.
_NOISE_ONLY = 0.1  # Noise stands alone if the image's log deviation is within this of its own.
_CONFIDENCE_DECAY, _LEAST_CONFIDENCE = 1.1, 0.3


def deviations(image: Tensor, device: torch.device) -> Tensor:
    """One for each channel of (C, *spatial), in float64 on the CPU."""
    if image.ndim == 4:
        slices = image.unbind(1)[:: max(1, image.shape[1] // 16)]
        levels = torch.stack([deviations(plane, device) for plane in slices])
        return levels.where(levels > 0, torch.nan).nanmedian(0).values.nan_to_num()
    levels = torch.zeros(len(image), dtype=torch.float64, device="cpu")
    summary = Summary.of(image)
    for group in channels.by_content(image, summary):
        source = group.read(image)
        if (units := Units.for_blind_network(group.summary(summary), group.gains)) is not None:
            found = find(networks.shipped(len(source), device, blind=True), source, units)
            levels[list(group.channels)] = judge(
                found, units, padded_cells(find_flat(source), found)
            ).levels
    return levels


class Survey(NamedTuple):
    confidence: float
    """The mean of `confidence`."""
    level: float
    """The median of the noise's deviation."""
    scatter: float
    """The range between the quartiles of that deviation's logarithm."""
    chroma: float
    """In a colour image, the deviation of the colours' noise, at the scale where it peaks."""


def middle(image: Tensor) -> Tensor:
    """A part of (C, H, W) that is enough for a `survey`, with any padding covered."""
    top, left = (max(n - _SURVEYED, 0) // 2 for n in image.shape[1:])
    square = image[:, top : top + _SURVEYED, left : left + _SURVEYED]
    return fill(square, find_flat(square)[None])


def survey(image: Tensor, device: torch.device, *, bright_half: bool = False) -> Survey:
    """How much (C, H, W) looks like a scene under even noise to a blind network."""
    if (units := Units.for_blind_network(Summary.of(image))) is None:
        return Survey(0.0, 0.0, math.inf, 0.0)
    found = find(networks.shipped(len(image), device, blind=True), image, units)
    brightness = cell_means(whole_cells(image.mean(0)[None, None])).to(found.total.device)
    clear = (brightness >= median(brightness.flatten(), 0)) | (not bright_half)
    chroma = found.bands[:, -2 * SCALES :].amax(1)  # The last two views are the opponent colours.
    *fields, live = on_host([confidence(found, image, units), found.total.mean(1), chroma, clear])
    sure, levels, colours = (x.ravel()[live.ravel() > 0] for x in fields)
    low, usual, high = np.quantile(levels, (0.25, 0.5, 0.75)).tolist()
    level, colour = (float(units.scale) * math.exp(x) for x in (usual, np.median(colours)))
    return Survey(float(sure.mean()), level, high - low, colour)


def at_least(image: Tensor, floor: float, device: torch.device) -> Tensor:
    """A map of the deviation that is found in (1, H, W), raised to `floor`, on the CPU."""
    units = Units.for_blind_network(Summary.of(image))
    assert units is not None, "an image with noise is not flat"
    found = find(networks.shipped(1, device, blind=True), image, units)
    levels = enlarge(found.total, CELL, image[None], "bilinear")[0].exp()
    return (levels.cpu().double() * units.scale).clamp_(min=floor)


def coarseness(found: Sequence[Noise]) -> float:
    """How much stronger the noise is at the coarsest scale than at the finest."""
    bands = torch.cat(
        [x.bands.unflatten(1, (-1, SCALES)).movedim(2, 0).flatten(1) for x in found], 1
    )
    return (bands[-1] - bands[0]).median().exp().item()


def padded_cells(padding: Tensor, found: Noise) -> Tensor:
    """One for each cell that holds padding, and zero for the others."""
    cells = by_strips(lambda x: F.max_pool2d(x, CELL, ceil_mode=True), padding[None])
    return cells.to(found.total.device)


def up_to(padded: Tensor, found: Noise) -> Noise:
    """The noise at its full level right up to the padding, whose silence the estimate blurs in."""
    near = ~_clear_of(padded, 2)
    total, bands = (F.max_pool2d(x, 5, 1, 2).where(near, x) for x in found[:2])
    return found._replace(total=total, bands=bands)


def confidence(found: Noise, image: Tensor, units: Units) -> Tensor:
    """For each cell of (C, H, W), the share of the found noise that it is safe to remove.

    Noise can be measured where it stands alone: nearby, in some colour or scale, or between the
    peaks of a pattern's spectrum. Where detail covers it in all of them, the estimate is only an
    upper bound. Little is to be gained there and much to be lost, so the share falls.
    """

    def share(noise_share: Tensor) -> Tensor:
        for size in ((2 * _NEARBY + 1, 1), (1, 2 * _NEARBY + 1)):
            noise_share = F.max_pool2d(noise_share, size, 1, [n // 2 for n in size])
        cover = spread(-(noise_share + _NOISE_ONLY).clamp(max=0), _NEARBY // 3)
        return (-_CONFIDENCE_DECAY * cover).exp().clamp(min=_LEAST_CONFIDENCE)

    noise_share = (found.bands - found.image).amax(1, keepdim=True)
    if (result := share(noise_share)).min() == 1:
        return result
    floor = by_strips(lambda x: fine_floor(units.apply(x, noise_share)), image, rows=8 * WINDOW)
    floor = enlarge(spread(floor, 2), WINDOW // CELL, noise_share)
    return share(torch.maximum(noise_share, (found.total - floor).amax(1, keepdim=True)))


def for_white_filter(image: Tensor, white: float, units: Units, device: torch.device) -> float:
    """The deviation to give a filter that expects white noise, given that of the finest scale.

    Camera noise is weak at the finest scale, where the blur has left nothing to save either.
    """
    plane = middle_plane(image)
    found = find(networks.shipped(len(image), device, blind=True), plane, units)
    middle = found.bands[:, 1::SCALES].exp().median().item() * float(units.scale)
    return middle if coarseness([found]) > WHITE and middle > WHITE * white else white


def overall(levels: Tensor) -> Tensor:
    """The root mean square over the channels, with no square that could overflow."""
    largest = levels.amax(0)
    return largest * (levels / largest).nan_to_num().square().mean(0).sqrt()


def find(net: BeltramiNet, image: Tensor, units: Units) -> Noise:
    """The noise in all of (C, H, W), so that all tiles of it use one estimate."""
    like = networks.like(net, net.initial_basis.device)
    size, whole = [-(-n // CELL) for n in image.shape[1:]], None
    for read, keep, write in Tiling(_TILE, like, _MARGIN, WINDOW).pieces(image.shape[1:]):
        with torch.no_grad():
            found = net._find(units.apply(part(image, read), like)).crop(*keep)
        whole = whole or found.map(lambda x: x.new_empty(*x.shape[:2], *size))
        for target, source in zip(whole.crop(*write), found, strict=True):
            target.copy_(source)
    assert whole is not None
    return whole


class Verdict(NamedTuple):
    levels: Tensor
    """One deviation for each channel, in the units of the data, in float64 on the CPU."""
    is_plain: bool
    """Whether the noise is white, with one level in every channel and everywhere."""


def judge(noise: Noise, units: Units, padded: Tensor, confidence: Tensor | None = None) -> Verdict:
    """From the cells that are clear of the padding. Plain noise needs `confidence` everywhere."""
    clear = [_clear_of(padded, cells).flatten() for cells in (1, 4)]
    sure = padded.new_ones(()) if confidence is None else confidence.min()
    parts = noise.total[0].exp().flatten(1), noise.bands[0].flatten(1), *clear, sure
    total, bands, away, far_away, least_trust = on_host(parts)
    levels = total[:, away > 0].astype(np.float64)
    levels = np.minimum(levels, _LOUDEST * np.quantile(levels, 0.5, 1, method="lower")[:, None])
    deviations = units.scale_on_cpu.flatten() * torch.from_numpy(np.sqrt((levels**2).mean(1)))
    return Verdict(deviations, bool(bands[:, far_away > 0].std() < _EVEN and least_trust > _SURE))


def _clear_of(padded: Tensor, cells: int) -> Tensor:
    """The cells that are more than that many from the padding; or all, if none is."""
    near = F.max_pool2d(padded, 2 * cells + 1, 1, cells) > 0
    return ~near | near.all()
