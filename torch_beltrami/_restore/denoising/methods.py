"""The ways to denoise one group of channels. Each is a value that says what it will do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ..._models.estimator import Noise
from ..._models.net import BeltramiNet
from .. import networks
from ..channels import Group
from ..images import narrow, widen
from ..tiling import Region, filter_tiles, part
from ..units import Units, nominal_range
from . import flux, patterns, signals
from .options import Options


class Method(Protocol):
    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        """Denoise (C, *spatial) into `out`, which starts as a copy of it."""


class Step(NamedTuple):
    group: Group
    method: Method
    found: Tensor | float = 0.0
    """The deviation of the noise that was found in each channel, in the units of the data."""

    def __str__(self) -> str:
        return f"{self.group}: {self.method}"


def run(steps: Sequence[Step], image: Tensor, out: Tensor, options: Options) -> None:
    for group, method, _ in steps:
        result = group.read(out)
        method.run(group.read(image), result, options)
        group.write(out, result)


def _guarded(
    x: Tensor, result: Tensor, padding: Tensor | None, region: Region, options: Options
) -> Tensor:
    """A network's result for a tile, with flat areas as they were and repeating patterns spared."""
    result = patterns.spare(x, result) if options.model is None else result
    return result if padding is None else torch.where(part(padding, region).to(x.device), x, result)


@dataclass(frozen=True)
class Keep:
    """There is no noise."""

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        pass

    def __str__(self) -> str:
        return "left as it is"


@dataclass(frozen=True, eq=False)
class White:
    """A network is given the deviation of white noise."""

    net: BeltramiNet
    sigma: Tensor
    """In the units of the data. It broadcasts to the image."""
    units: Units
    padding: Tensor | None = None

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        def remove(x: Tensor, region: Region) -> Tensor:
            sigma = part(relative, region)
            if relative.numel() == 1:  # Copying even one number to a GPU would wait for it.
                sigma = x.new_full(relative.shape, float(relative.numpy().flat[0]))
            return _guarded(x, self.net(x, sigma), self.padding, region, options)

        tiling = options.tiling(self.net)
        relative = (self.sigma / self.units.scale_on_cpu).to(tiling.like.dtype)[None]
        filter_tiles(remove, image, out, self.units, tiling)

    def __str__(self) -> str:
        return f"white noise, by {networks.describe(self.net)}"


@dataclass(frozen=True, eq=False)
class Blind:
    """A blind network removes the noise that it has found, which may be of any kind."""

    net: BeltramiNet
    noise: Noise
    units: Units
    padding: Tensor
    keeps_flux: bool

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        assumed = self.noise.scaled(options.strength)

        def remove(x: Tensor, region: Region) -> Tensor:
            result = self.net._remove(x, assumed.crop(*region))
            return _guarded(x, result, self.padding, region, options)

        result = torch.empty_like(widen(image)) if self.keeps_flux else out
        filter_tiles(remove, image, result, self.units, options.tiling(self.net))
        if self.keeps_flux:
            out.copy_(narrow(flux.restore(image, result, self.noise, self.padding), out.dtype))

    def __str__(self) -> str:
        return f"noise of any kind, by {networks.describe(self.net)}"


@dataclass(frozen=True, eq=False)
class Signal:
    """The image is a single row or column, in which no network can judge the noise."""

    sigma: Tensor
    """(C or 1, length or 1), in the units of the data."""

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        values = widen(image).flatten(1)
        result = signals.smooth(values, self.sigma.to(values.dtype).to(values.device))
        out.copy_(narrow(result, out.dtype).view_as(out))

    def __str__(self) -> str:
        return "white noise, along one line"


@dataclass(frozen=True, eq=False)
class OwnModel:
    """The caller's model, which sees values in [0, 1] and is given no noise level."""

    model: nn.Module

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        units = Units(0.0, nominal_range(image, options.data_range))
        tiling = options.tiling(self.model)
        filter_tiles(
            lambda x, _: x.lerp(self.model(x), options.strength), image, out, units, tiling
        )

    def __str__(self) -> str:
        return f"by the given {type(self.model).__name__}"
