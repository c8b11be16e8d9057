"""`tb.estimate_noise`, and the maps of noise that it sums up."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._models.bands import CELL, SCALES
from .._models.estimator import Noise
from .._models.net import BeltramiNet
from . import channels, networks, white_noise
from .defects import find_flat, find_lights, find_wild
from .holes import fill
from .images import AnyImage, ChannelAxis, Missing, unpack, widen
from .tiling import Tiling, Units, part

_TILE, _MARGIN = 1024, 256
WHITE = 1.25
"""The `coarseness` below which noise counts as white."""

_LOUDEST = 4.0  # Times the median. Noisier cells, as in a lamp, count as this much.


def estimate_noise(
    image: AnyImage,
    *,
    channel_axis: ChannelAxis = "auto",
    missing: Missing = None,
    ndim: int = 2,
    device: torch.device | str | None = None,
) -> Tensor | np.ndarray:
    """The deviation of the noise in each channel, in the units of the data.

    The noise may be of any kind. Where its level varies, this is about its root mean square;
    padding is left out. Returns `(*batch, C)`: a tensor for a tensor, and otherwise an array.
    The arguments are those of `denoise`.
    """
    values, _, layout, holes, _ = unpack(image, channel_axis, missing, ndim)
    place = values.device if device is None else torch.device(device)
    levels = torch.zeros(values.shape[:2], dtype=torch.float64, device="cpu")
    for i, source in enumerate(values):
        source = fill(source, None if holes is None else holes[i])
        source = fill(source, find_wild(source))
        levels[i] = deviations(fill(source, find_lights(source)), place)
    levels = levels.view(*layout.batch, -1)
    if not isinstance(image, Tensor):
        return levels.numpy()
    return levels.to(widen(image.new_empty(0)).dtype).to(image.device)


def deviations(image: Tensor, device: torch.device) -> Tensor:
    """One for each channel of (C, *spatial), in float64 on the CPU."""
    if image.ndim == 4:
        slices = image.unbind(1)[:: max(1, image.shape[1] // 16)]
        levels = torch.stack([deviations(plane, device) for plane in slices])
        return levels.where(levels > 0, torch.nan).nanmedian(0).values.nan_to_num()
    levels = torch.zeros(len(image), dtype=torch.float64, device="cpu")
    for group in channels.by_content(image):
        source = image[group.source]
        if (units := channels.own_units(source, group.gains)) is not None:
            net = networks.shipped(len(source), device, blind=True)
            levels[group.target] = summarise(find(net, source, units), units, find_flat(source))
    return levels


def coarseness(found: Sequence[Noise]) -> float:
    """How much stronger the noise is at the coarsest scale than at the finest."""
    bands = torch.cat(
        [x.bands.unflatten(1, (-1, SCALES)).movedim(2, 0).flatten(1) for x in found], 1
    )
    return (bands[-1] - bands[0]).median().exp().item()


def is_plain(found: Noise) -> bool:
    """Whether the noise is white, with one level everywhere and in every channel."""
    return found.bands.std(correction=0).item() < 0.065


def for_soft_scenes(found: Noise) -> Noise:
    """Trust the finest detail of RGB less where the noise is coarse and none stands above it.

    This is a calibration, chosen on PolyU and SIDD: in such parts of real photographs the network
    leaves more grain than it does in simulated ones.
    """
    bands, image = (x.unflatten(1, (-1, SCALES)) for x in (found.bands, found.image))
    slope = (bands[:, :, -1:] - bands[:, :, :1]).mean(1, keepdim=True)
    detail = (image - bands)[:, 3:4, :1].clamp(min=0)  # In the luminance.
    lift = ((slope - math.log(WHITE)).clamp(max=math.log(1.6)) - 2.5 * detail).clamp(min=0)
    shares = torch.linspace(1, 0, SCALES, dtype=lift.dtype, device=lift.device).view(-1, 1, 1)
    return found._replace(bands=(bands + lift * shares).flatten(1, 2))


def for_white_filter(
    image: Tensor, holes: Tensor | None, units: Units, device: torch.device
) -> float:
    """The deviation to tell a filter that expects white noise.

    Camera noise is weak at the finest scale, where the blur has left nothing to save either.
    """
    # In a smooth image, the seams of many filled holes would pass for noise.
    if holes is not None and holes.diff().sum() + holes.diff(dim=-2).sum() > holes.numel() / 50:
        return white_noise.between_holes(image, holes) or white_noise.estimate(image)
    white = white_noise.estimate(image)
    plane = image if image.ndim == 3 else image[:, image.shape[1] // 2]
    found = find(networks.shipped(len(image), device, blind=True), plane, units)
    middle = found.bands[:, 1::SCALES].exp().median().item() * float(units.scale)
    return middle if coarseness([found]) > WHITE and middle > WHITE * white else white


def overall(levels: Tensor) -> Tensor:
    """The root mean square over the channels, with no square that could overflow."""
    largest = levels.amax(0)
    return largest * (levels / largest).nan_to_num().square().mean(0).sqrt()


def find(net: BeltramiNet, image: Tensor, units: Units) -> Noise:
    """The noise in all of (C, H, W), so that every tile of it is told the same."""
    like = networks.like(net, net.initial_basis.device)
    size, whole = [-(-n // CELL) for n in image.shape[1:]], None
    for read, keep, write in Tiling(_TILE, like, _MARGIN, CELL).pieces(image.shape[1:]):
        with torch.no_grad():
            found = net._find(units.apply(part(image, read), like)).crop(*keep)
        whole = whole or found.map(lambda x: x.new_empty(*x.shape[:2], *size))
        for target, source in zip(whole.crop(*write), found, strict=True):
            target.copy_(source)
    assert whole is not None
    return whole


def summarise(noise: Noise, units: Units, ignored: Tensor) -> Tensor:
    """One deviation for each channel, from the cells that are clear of the `ignored` samples."""
    levels = noise.total[0].exp().cpu().double().flatten(1)
    strips = [F.max_pool2d(x[None].float(), CELL, ceil_mode=True) for x in ignored.split(256)]
    near = F.max_pool2d(torch.cat(strips, 1), 3, 1, 1).flatten().cpu()
    levels = levels if near.all() else levels[:, near == 0]
    levels = torch.minimum(levels, _LOUDEST * levels.median(1, keepdim=True).values)
    scale = units.scale_on_cpu.flatten()
    return scale * levels.square().mean(1).sqrt()
