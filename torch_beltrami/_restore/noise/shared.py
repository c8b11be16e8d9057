"""Noise that the three channels share, as from a path tracer with few samples.

Such noise changes a pixel's brightness and leaves its colour, and the colour network takes it for
detail. So it is measured in the brightness alone, as in a grey image.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..images import widen
from ..summary import sample
from . import maps
from .samples import Patches, energy

# benchmarks/tune_restore.py measures what other values would do.
_SHARED = 3.0  # The finest detail is this many times stronger in brightness than in colour.
_WHITE = 0.5  # In some patches, the spectrum's corner has this share of the power on its axes.
_EVEN = 0.16  # The logarithm of the level that the network finds varies by less than this.
# That level's share of the finest detail, and the confidence in it, for noise that is added and for
# noise that multiplies. If the first is missed, the colour network still removes most of it.
_EXPLAINED, _SURE = (0.7, 0.62), (0.7, 0.45)
_COLOURLESS = 0.5  # At every scale, the noise of the colours is less than this share of it.
_BLACK = 1e-3  # This share of the mean is added to the light, so that black has a logarithm.


@dataclass(frozen=True)
class Shared:
    multiplies: bool
    """Whether the noise is a factor on the light. Otherwise it is added."""
    own_share: float
    """The deviation of the noise that each channel has by itself, over that of the shared noise."""

    @classmethod
    def find(cls, image: Tensor, patches: Patches, device: torch.device) -> "Shared | None":
        """In (C, *spatial), of which `patches` are samples."""
        smoothest = patches.smoothest
        if image.shape[:-2] != (3,) or (smoothest == smoothest[:, :1]).all():
            return None
        grey = smoothest.mean(1, keepdims=True)
        finest = energy(grey, 2, 2)
        whiteness = finest / np.maximum(energy(grey, 2, 0), energy(grey, 0, 2))
        if np.quantile(whiteness, 0.75) < _WHITE:
            return None
        size = np.abs(smoothest).mean(1, keepdims=True)
        usual = size.mean((2, 3), keepdims=True)
        colours = {False: smoothest - grey, True: smoothest * (usual / (size + _BLACK * usual))}
        shares = {key: np.median(energy(x, 2, 2) / finest) for key, x in colours.items()}
        if _SHARED * min(shares.values()) > 1:
            return None
        # The colours hold two of the three dimensions of each channel's own noise.
        own_share, part = math.sqrt(1.5 * min(shares.values())), maps.middle(image)
        # Faint colours fit both models. The one is taken under which the noise is more even.
        surveys = {key: cls(key, own_share).survey(part, device) for key in shares}
        best = cls(min(surveys, key=lambda key: surveys[key].scatter), own_share)
        found, even = surveys[best.multiplies], Patches.of(best._even(part))
        if (
            not len(even.smoothest)
            or found.scatter > _EVEN
            or found.confidence < _SURE[best.multiplies]
        ):
            return None
        detail = even.scale * math.sqrt(np.median(energy(even.smoothest, 4, 4)))
        if found.level < _EXPLAINED[best.multiplies] * detail:
            return None
        # A JPEG's colours are stored at half the size. They lack fine noise, but have coarse noise.
        chroma = best.survey(part, device, grey=False).chroma
        return best if chroma < _COLOURLESS * found.level else None

    def light(self, x: Tensor) -> Tensor:
        """What the noise acts on. A factor scales negative values too, and leaves black alone."""
        x = widen(x)
        if not self.multiplies:
            return x
        return x.abs() + (_BLACK * x.abs().mean() + torch.finfo(x.dtype).tiny)

    def _even(self, image: Tensor, grey: bool = True) -> Tensor:
        """The brightness, or the image, on a scale where the noise has one level everywhere."""
        x = self.light(image).mean(0, keepdim=True) if grey else self.light(image)
        return x.log() if self.multiplies else x

    def survey(self, image: Tensor, device: torch.device, grey: bool = True) -> maps.Survey:
        """A logarithm magnifies whatever lies in the shadows, so those are then left out."""
        return maps.survey(self._even(image, grey), device, bright_half=self.multiplies)

    def deviations(self, image: Tensor, level: float) -> Tensor:
        """In each channel, in float64 on the CPU, from the `level` of a survey."""
        if not self.multiplies:
            return torch.full((3,), level, dtype=torch.float64, device="cpu")
        light = maps.overall(widen(sample(image)).cpu().double().flatten(1).T)
        return light * level / (1 + level**2) ** 0.5

    def __str__(self) -> str:
        return f"noise that {'multiplies' if self.multiplies else 'is added to'} all channels alike"
