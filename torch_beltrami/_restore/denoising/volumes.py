"""How a volume is denoised: by a 3-D network, plane by plane, or by a mean of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..._models.bands import CELL
from .. import networks
from ..defects import find_flat
from ..images import narrow, widen
from ..noise import maps
from ..summary import Summary
from ..tiling import Region, filter_tiles, part, progress_bar
from ..units import Units
from .methods import Keep, Method
from .options import Options

_THIN = 8  # Fewer slices than this are too few for planes that cut through them.
_DEAD = 4.0  # Where the noise's logarithm is this far below its largest, there is only padding.
_EVEN = 1.6  # Noise is even if its first and last deciles differ by less than this factor.
_BLOCK = 4  # Slices are compared by the means of such blocks, which hold little noise.
_LEAST_CHANGE = 0.003  # In units of σ². Less change within the slices cannot be measured.

# How the shares fall as the slices get thicker, by the ratio of spacings. Found on phantoms.
_VOLUME_SHARE = (1.4, 2, 3, 5), (1, 0.5, 0.2, 0)
_CUTTING_SHARE = (1.3, 1.9), (1 / 3, 0)

Planar = Callable[[Tensor, Tensor, Tensor | None], None]
"""Denoises a plane into another, with a given σ or blind."""


class Shares(NamedTuple):
    volume: float
    planes: tuple[float, float, float]
    """Of the planes across each axis."""


class FoundNoise(NamedTuple):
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


class GivenNoise(NamedTuple):
    """The same for a σ that the caller gives."""

    levels: Tensor
    white: bool = True
    even: bool = True

    def at(self, region: Region) -> Tensor:
        return part(self.levels, region)[None]


def find_noise(volume: Tensor, units: Units, device: torch.device) -> FoundNoise:
    """Of (1, D, H, W)."""
    net = networks.shipped(1, device, blind=True)
    found = [maps.find(net, plane, units) for plane in volume.unbind(1)]
    levels = torch.cat([x.total[0] for x in found]).cpu()
    # A slice has few samples, so it agrees with its neighbours.
    levels = (
        F.pad(levels.movedim(0, -1), (4, 4), mode="replicate").unfold(-1, 9, 1).median(-1).values
    )
    rows = np.linspace(0, volume.shape[2] - 1, 5 * (volume.shape[1] >= _THIN)).astype(int)
    across = [maps.find(net, volume[:, :, i], units) for i in rows]
    white = all(maps.coarseness(group) < maps.WHITE for group in (found, across) if group)
    live = levels[levels > levels.max() - _DEAD]
    low, high = np.quantile(live.numpy(), (0.1, 0.9))
    return FoundNoise(
        levels.movedim(-1, 0).double().exp() * units.scale, white, high - low < np.log(_EVEN)
    )


def thickness(volume: Tensor, sigma: float, spacing: Sequence[float] | None) -> tuple[int, float]:
    """The axis along which samples are farthest apart, and by what factor.

    Without a spacing, that is how much faster the volume changes from slice to slice.
    """
    if volume.shape[1] == 1:
        return 0, np.inf
    if spacing is not None and max(spacing) > 1.01 * min(spacing):
        return int(np.argmax(spacing)), max(spacing) / float(np.median(spacing))
    if min(volume.shape[2:]) < _THIN:
        return 0, np.inf
    middle = [slice(max(n // 2 - 64, 0), n // 2 + 64) for n in volume.shape[1:]]
    x = widen(volume[0][tuple(middle)]).cpu().double()
    x = F.avg_pool2d((x - x.median()) / (sigma or 1.0), _BLOCK, 1)
    noise = 2 / _BLOCK**2 if sigma else 0  # What is left of it in a difference of two means.
    through = x.diff(dim=0).square().mean() - noise
    within = (x.diff(dim=1).square().mean() + x.diff(dim=2).square().mean()) / 2 - noise / _BLOCK
    return 0, max((through.clamp(min=0) / within.clamp(min=_LEAST_CHANGE)).sqrt().item(), 1.0)


def shares(shape: Sequence[int], thick: tuple[int, float], white: bool, even: bool) -> Shares:
    axis, factor = thick
    # The share of the 3-D network, and then of the planes that cut through the slices.
    volume = float(np.interp(factor, *_VOLUME_SHARE)) * (white * (1 if even else 0.5))
    cutting = float(np.interp(factor, *_CUTTING_SHARE)) * (1 - volume)
    if shape[0] < _THIN:
        axis, cutting = 0, 0.0
    planes = [1 - volume - 2 * cutting if i == axis else cutting for i in range(3)]
    return Shares(volume, (planes[0], planes[1], planes[2]))


def choose(
    volume: Tensor, sigma: Tensor | None, options: Options, planar: Planar
) -> tuple[Method, float]:
    """The method for (1, D, H, W), and the usual deviation of its noise."""
    if (axis := int(np.argmin(volume.shape[1:]))) and volume.shape[1 + axis] < _THIN:
        spacing = options.spacing and tuple(np.roll(options.spacing, -axis).tolist())
        sigma = None if sigma is None else _rolled(sigma, axis)
        method, level = choose(
            _rolled(volume, axis), sigma, replace(options, spacing=spacing), planar
        )
        return Rolled(axis, method), level
    if (units := Units.for_blind_network(Summary.of(volume))) is None:
        return Keep(), 0.0
    found = find_noise(volume, units, options.device) if sigma is None else GivenNoise(sigma)
    level = found.levels.median().item()
    thick = thickness(volume, level, options.spacing)
    weights = shares(volume.shape[1:], thick, found.white, found.even)
    return Volume(found, level, weights, planar), level


def _rolled(x: Tensor, first: int) -> Tensor:
    """A view of (1, D, H, W) that starts with that spatial axis."""
    return x.permute(0, *(1 + (first + i) % 3 for i in range(3)))


@dataclass(frozen=True, eq=False)
class Rolled:
    """The volume is thin along another axis than the first, so that one counts as its slices'."""

    axis: int
    method: Method

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        self.method.run(_rolled(image, self.axis), _rolled(out, self.axis), options)

    def __str__(self) -> str:
        return str(self.method)


@dataclass(frozen=True, eq=False)
class Volume:
    """A weighted mean of the 3-D network's result, and of those plane by plane along each axis."""

    noise: FoundNoise | GivenNoise
    level: float
    shares: Shares
    planar: Planar

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        values = widen(image)
        sigma = self.noise.levels if isinstance(self.noise, GivenNoise) else None
        change = self._in_3d(values, options) if self.shares.volume else torch.zeros_like(values)
        for axis, share in enumerate(self.shares.planes, 1):
            for i in progress_bar(
                range(image.shape[axis] if share else 0), "plane", options.progress
            ):
                plane = values.select(axis, i)
                own = None if sigma is None else sigma.select(axis, i % sigma.shape[axis])
                self.planar(plane, result := plane.clone(), own)
                change.select(axis, i).add_(result - plane, alpha=share)
        if sigma is None:
            change.masked_fill_(find_flat(image), 0)
        for i in range(image.shape[1]):
            out[:, i] = narrow(values[:, i] + change[:, i], out.dtype)

    def _in_3d(self, values: Tensor, options: Options) -> Tensor:
        """The 3-D network's share of the change."""
        net = networks.shipped(1, options.device, blind=False, ndim=3)
        units = Units.for_white_noise(Summary.of(values), self.level, options.data_range)

        def denoise(x: Tensor, region: Region) -> Tensor:
            return net(x, (options.strength / units.scale * self.noise.at(region)).to(x.dtype))

        filter_tiles(
            denoise, values, result := torch.empty_like(values), units, options.tiling(net)
        )
        return result.sub_(values).mul_(self.shares.volume)

    def __str__(self) -> str:
        return f"{self.shares.volume:.0%} by a network for volumes, and the rest plane by plane"
