"""`tb.denoise`."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._models.bands import CELL
from .._models.net import BeltramiNet
from . import channels, networks, noise, volumes
from .blind import Finding
from .channels import Group
from .defects import find_lights, find_wild
from .holes import fill, for_each, put_back
from .images import AnyImage, ChannelAxis, Missing, Pixels, unpack
from .ranges import nominal_range
from .sigma import arrange
from .tiling import Tiling, Units, filter_tiles, part

Sigma = float | Sequence[float] | np.ndarray | Tensor


def denoise(
    image: AnyImage,
    sigma: Sigma | None = None,
    *,
    strength: float = 1.0,
    ndim: int = 2,
    spacing: float | Sequence[float] | None = None,
    missing: Missing = None,
    channel_axis: ChannelAxis = "auto",
    model: nn.Module | None = None,
    data_range: float | None = None,
    tile: int | None = 640,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> AnyImage:
    """Remove noise with a pretrained `BeltramiNet`.

    Returns the same kind of image with the same dtype, and no gradient. Three channels in like
    units are taken as RGB; others are filtered one by one.

    Args:
        image: A tensor (channels first), a NumPy array (channels last, or grey) or a PIL image,
            with any range of values. Further leading axes are a batch.
        sigma: None for noise of any kind and level, which is found from the image. Otherwise
            the deviation of white Gaussian noise in the units of the data: a number, one for
            each channel, or a map with the image's shape or its spatial shape.
        strength: Scales the noise that is assumed. Zero returns the input.
        ndim: 3 if the last three spatial axes are a volume.
        spacing: The distances between a volume's samples. The thicker its slices, the more each
            is filtered by itself. By default that is judged from the data.
        missing: A value that marks no data, or a boolean mask. NaN and a `MaskedArray`'s mask
            always count as missing. Such samples come back as they were, and move no other.
        channel_axis: "auto", an axis, or None if there is none.
        model: Another model, such as one from `fit`. Only a `BeltramiNet` takes `sigma`; for
            others, `strength` scales the change that they make.
        data_range: The span from black to white. By default it is judged from the image. Blind
            networks do without.
        tile: The side of the pieces that a large image is cut into, or None for one piece. Those
            of a volume hold a few times as many samples.
        device: Where to compute; by default where the image is.
        progress: Show a progress bar once an image has taken a few seconds.
    """
    denoiser = Denoiser(strength, model, data_range, tile, device, progress)
    return denoiser(unpack(image, channel_axis, missing, ndim), sigma, spacing)


@dataclass
class Denoiser:
    """The options of `denoise`, and the deviations that it has found, image by image."""

    strength: float = 1.0
    model: nn.Module | None = None
    data_range: float | None = None
    tile: int | None = 640
    device: torch.device | str | None = None
    progress: bool = True
    found: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.strength = _checks.number("strength", self.strength, zero=True)
        if self.data_range is not None:
            self.data_range = _checks.number("data_range", self.data_range)
        if self.tile is not None:
            self.tile = _checks.integer("tile", self.tile, 16)
        if self.model is not None and not isinstance(self.model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, such as one from tb.load, got {self.model!r}"
            )
        self.model = None if self.model is None else copy.deepcopy(self.model).eval()

    def __call__(self, pixels: Pixels, sigma: Sigma | None, spacing: Any = None) -> Any:
        values, self.ndim = pixels.values, pixels.layout.ndim
        levels = None if sigma is None else arrange(sigma, pixels)
        self.spacing = None if spacing is None else _checks.spacing(spacing, self.ndim)
        self.place = values.device if self.device is None else torch.device(self.device)
        self.model = None if self.model is None else self.model.to(self.place)
        if isinstance(self.model, BeltramiNet) and self.model.ndim != self.ndim:
            raise ValueError(f"ndim must be {self.model.ndim}, like the model's, got {self.ndim}")

        def work(i: int, image: Tensor, out: Tensor, _: Tensor | None) -> None:
            own = None if levels is None else levels[i]
            if self.model is not None:  # It may be there to remove stuck pixels.
                self._image(image, out, own)
                return
            wild = find_wild(image, 0 if own is None else 40 * own.max().item())
            covered = fill(image, wild)
            denoise_one = self._image if self.ndim == 2 else self._volume
            denoise_one(covered, out.copy_(covered), own)
            if (lights := find_lights(covered)) is not None:
                # Beside such an edge nothing diffuses, so the rest is done again without them.
                bright, rest, self.found = out.clone(), fill(covered, lights), self.found[:-1]
                denoise_one(rest, out.copy_(rest), own)
                put_back(out, bright, lights)
            put_back(out, image, wild)

        return for_each(pixels, work if self.strength else lambda *_: None)

    def _volume(self, image: Tensor, out: Tensor, sigma: Tensor | None) -> None:
        planar = replace(self, progress=False, found=[])
        planar.place, planar.ndim = self.place, 2
        tiling = self._tiling(networks.shipped(1, self.place, blind=False, ndim=3))
        method = volumes.Method(planar._image, tiling, self.strength, self.spacing, self.data_range)
        levels = [
            method.run(channel, result, None if sigma is None else sigma[c % len(sigma)][None])
            for c, (channel, result) in enumerate(zip(image.split(1), out.split(1), strict=True))
        ]
        self.found += [torch.tensor(levels, dtype=torch.float64, device="cpu")] * (sigma is None)

    def _image(self, image: Tensor, out: Tensor, sigma: Tensor | None) -> None:
        model = self.model
        if model is not None and not isinstance(model, BeltramiNet):
            units = Units(0.0, nominal_range(image, self.data_range))
            tiling = self._tiling(model)
            filter_tiles(lambda x, _: x.lerp(model(x), self.strength), image, out, units, tiling)
            return
        if sigma is not None and (sigma == sigma[:1]).all():
            sigma = sigma[:1]
        found = torch.zeros(len(image), dtype=torch.float64, device="cpu")
        for group in self._groups(model, image, sigma):
            source, result = image[group.source], out[group.source]
            if sigma is None:
                found[group.target] = self._blind(model, source, result, group)
            else:
                own = sigma if len(sigma) == 1 else sigma[group.source]
                self._white(model, source, result, group, self.strength * own)
            if group.target != group.source:
                out[group.target] = result.clone()
        self.found += [found] if sigma is None else []

    @staticmethod
    def _groups(net: BeltramiNet | None, image: Tensor, sigma: Tensor | None) -> list[Group]:
        if net is not None and net.channels > 1:
            return [Group(slice(None), slice(None))]
        if sigma is not None and len(sigma) > 1 and channels.is_grey(image):
            return channels.separately(image)
        if net is not None or (sigma is not None and len(sigma) == 1):
            return channels.by_count(image, 3 if net is None else 1)
        return channels.by_content(image)

    def _tiling(self, model: nn.Module) -> Tiling:
        multiple = (
            CELL if getattr(model, "blind", False) else 4 if getattr(model, "coarse", 0) else 2
        )
        like = networks.like(model, self.place)
        if self.ndim == 3:
            side = self.tile and max(16, round(1.7 * self.tile ** (2 / 3)))
            return Tiling(side, like, 12, multiple, self.progress)
        return Tiling(self.tile, like, multiple=multiple, progress=self.progress)

    def _blind(self, net: BeltramiNet | None, image: Tensor, out: Tensor, group: Group) -> Tensor:
        """Returns the deviations that were found."""

        def as_white(levels: Tensor) -> Tensor:
            sigma = self.strength * noise.overall(levels).view([1] * image.ndim)
            self._white(net, image, out, group, sigma)
            return levels

        if net is not None and not net.blind:
            return as_white(noise.deviations(image, self.place))
        if (units := channels.own_units(image, group.gains)) is None:
            return torch.zeros(())
        finding = Finding(net, image, units, self.place)
        if net is None and group.gains is None and finding.is_white():
            return as_white(finding.levels)  # The networks that know no other are a little better.
        finding.remove(out, self.strength, self._tiling(finding.net))
        return finding.levels

    def _white(
        self, net: BeltramiNet | None, image: Tensor, out: Tensor, group: Group, sigma: Tensor
    ) -> None:
        """`sigma` broadcasts to the image."""
        if not sigma.any():
            return
        # Only a blind network knows noise whose level differs between the channels.
        told = net or networks.shipped(len(image), self.place, blind=len(sigma) > 1)
        if told.blind:
            units = channels.own_units(image, group.gains)
        else:
            sigma = sigma if len(sigma) == 1 else noise.overall(sigma)[None]
            units = networks.white_units(
                image, sigma.median().item() or sigma.max().item(), self.data_range
            )
        if units is not None:
            tiling, scale = self._tiling(told), units.scale_on_cpu
            relative = (sigma / scale).to(tiling.like.dtype)[None]
            filter_tiles(lambda x, at: told(x, part(relative, at)), image, out, units, tiling)
