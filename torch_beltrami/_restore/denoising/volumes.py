"""How a volume is denoised: by a 3-D network, plane by plane, or by a mean of those."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._models.bands import CELL
from . import networks, noise
from .channels import own_units
from .defects import find_flat
from .images import narrow, widen
from .tiling import Region, Tiling, Units, filter_tiles, part, progress_bar

_THIN = 8  # Fewer slices than this are too few for the other planes, or the 3-D network.


class Shares(NamedTuple):
    volume: float
    planes: tuple[float, float, float]
    """Of the planes across each axis."""


class Survey(NamedTuple):
    """The noise in a grey volume."""

    levels: Tensor
    """Its deviation for each slice and cell, in the data's units."""
    white: bool
    even: bool

    def at(self, region: Region) -> Tensor:
        """For each sample, as (1, 1, D, H, W)."""
        levels = self.levels[region[0]]
        for axis in (1, 2):
            places = (
                torch.arange(region[axis].start, region[axis].stop, device="cpu") + 0.5
            ) / CELL - 0.5
            places = places.clamp(0, levels.shape[axis] - 1)
            before, after = (
                levels.index_select(axis, i.long()) for i in (places.floor(), places.ceil())
            )
            levels = before.lerp(after, places.frac().to(levels.dtype).view(-1, *[1] * (2 - axis)))
        return levels[None, None]


class Told(NamedTuple):
    """As a `Survey`, for a σ that is given."""

    levels: Tensor
    white: bool = True
    even: bool = True

    def at(self, region: Region) -> Tensor:
        return part(self.levels, region)[None]


def survey(volume: Tensor, units: Units, device: torch.device) -> Survey:
    """Of (1, D, H, W)."""
    net = networks.shipped(1, device, blind=True)
    found = [noise.find(net, plane, units) for plane in volume.unbind(1)]
    levels = torch.cat([x.total[0] for x in found]).cpu()
    # A slice has few samples, so it agrees with its neighbours.
    levels = (
        F.pad(levels.movedim(0, -1), (4, 4), mode="replicate").unfold(-1, 9, 1).median(-1).values
    )
    across = [
        noise.find(net, volume[:, :, i], units)
        for i in np.linspace(0, volume.shape[2] - 1, 5).astype(int)
    ]
    white = all(noise.coarseness(group) < noise.WHITE for group in (found, across))
    live = levels[levels > levels.max() - 4]
    low, high = np.quantile(live.numpy(), (0.1, 0.9))
    return Survey(
        levels.movedim(-1, 0).double().exp() * units.scale, white, high - low < np.log(1.6)
    )


def thickness(volume: Tensor, sigma: float, spacing: Sequence[float] | None) -> tuple[int, float]:
    """The axis along which samples are farthest apart, and by what factor.

    Without a spacing, that is how much faster the volume changes from slice to slice.
    """
    if spacing is not None and max(spacing) > 1.01 * min(spacing):
        return int(np.argmax(spacing)), max(spacing) / float(np.median(spacing))
    if min(volume.shape[1:]) < _THIN:
        return 0, 1.0
    middle = [slice(max(n // 2 - 64, 0), n // 2 + 64) for n in volume.shape[1:]]
    x = widen(volume[0][tuple(middle)]).cpu().double()
    x = F.avg_pool2d((x - x.median()) / (sigma or 1.0), 4, 1)
    # Means of 16 samples leave little noise, and what they leave is known.
    through = x.diff(dim=0).square().mean() - bool(sigma) * 2 / 16
    within = (x.diff(dim=1).square().mean() + x.diff(dim=2).square().mean()) / 2 - bool(
        sigma
    ) * 2 / 64
    return 0, max((through.clamp(min=0) / within.clamp(min=0.003)).sqrt().item(), 1.0)


def shares(shape: Sequence[int], thick: tuple[int, float], white: bool, even: bool) -> Shares:
    axis, factor = thick
    if min(shape) < _THIN:
        axis, factor = int(np.argmin(shape)), np.inf
    # The share of the 3-D network, and then of the planes that cut through the slices.
    volume = float(np.interp(factor, (1.4, 2, 3, 5), (1, 0.5, 0.2, 0))) * (
        white * (1 if even else 0.5)
    )
    cutting = float(np.interp(factor, (1.3, 1.9), (1 / 3, 0))) * (1 - volume)
    planes = [1 - volume - 2 * cutting if i == axis else cutting for i in range(3)]
    return Shares(volume, (planes[0], planes[1], planes[2]))


class Method(NamedTuple):
    planar: Callable[[Tensor, Tensor, Tensor | None], None]
    """Denoises a plane into another, with a given σ or blind."""
    tiling: Tiling
    strength: float
    spacing: Sequence[float] | None
    data_range: float | None

    def run(self, volume: Tensor, out: Tensor, sigma: Tensor | None) -> float:
        """Denoise (1, D, H, W), and return the usual deviation of its noise."""
        if (units := own_units(volume)) is None:
            return 0.0
        found = survey(volume, units, self.tiling.like.device) if sigma is None else Told(sigma)
        level, values = found.levels.median().item(), widen(volume)
        weights = shares(
            volume.shape[1:], thickness(volume, level, self.spacing), found.white, found.even
        )
        change = torch.zeros_like(values)
        if weights.volume:
            net = networks.shipped(1, self.tiling.like.device, blind=False, ndim=3)
            units = networks.white_units(volume, level, self.data_range)
            factor = self.strength / units.scale
            filter_tiles(
                lambda x, at: net(x, (factor * found.at(at)).to(x.dtype)),
                values,
                change,
                units,
                self.tiling,
            )
            change.sub_(values).mul_(weights.volume)
        for axis, share in enumerate(weights.planes, 1):
            for i in progress_bar(
                range(volume.shape[axis] if share else 0), "plane", self.tiling.progress
            ):
                plane = values.select(axis, i)
                told = None if sigma is None else sigma.select(axis, i % sigma.shape[axis])
                self.planar(plane, result := plane.clone(), told)
                change.select(axis, i).add_(result - plane, alpha=share)
        if sigma is None:
            change.masked_fill_(find_flat(volume), 0)
        for i in range(volume.shape[1]):
            out[:, i] = narrow(values[:, i] + change[:, i], out.dtype)
        return level
