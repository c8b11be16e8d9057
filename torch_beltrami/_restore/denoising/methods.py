"""Removing noise of any kind with a blind network."""

import torch
from torch import Tensor

from .._models.estimator import Noise
from .._models.net import BeltramiNet
from . import flux, networks, noise
from .defects import find_flat
from .images import narrow, widen
from .tiling import Region, Tiling, Units, filter_tiles, part


class Finding:
    """The noise that `net`, by default a shipped one, sees in (C, H, W) `image`."""

    def __init__(
        self, net: BeltramiNet | None, image: Tensor, units: Units, device: torch.device
    ) -> None:
        self.net = net or networks.shipped(len(image), device, blind=True)
        self._image, self._units, self._shipped = image, units, net is None
        self._noise, self._padding = noise.find(self.net, image, units), find_flat(image)
        self.levels = noise.summarise(self._noise, units, self._padding)

    def is_white(self) -> bool:
        return noise.is_plain(self._noise) and not self._padding.any()

    def remove(self, out: Tensor, strength: float, tiling: Tiling) -> None:
        """Each shipped network has a correction, which a user's own does not get."""
        image, found = self._image, self._noise
        if self._shipped and len(image) == 1:  # In colour, clipping has usually moved the mean.
            result = widen(image).clone()
            self._filter(result, found.scaled(strength), tiling)
            out.copy_(narrow(flux.restore(image, result, found, self._padding), out.dtype))
        else:
            found = noise.for_soft_scenes(found) if self._shipped else found
            self._filter(out, found.scaled(strength), tiling)

    def _filter(self, out: Tensor, assumed: Noise, tiling: Tiling) -> None:
        def remove(x: Tensor, region: Region) -> Tensor:
            result = self.net._remove(x, assumed.crop(*region))
            return torch.where(part(self._padding, region).to(x.device), x, result)

        filter_tiles(remove, self._image, out, self._units, tiling)
