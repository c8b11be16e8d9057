"""Denoising many related channels together, through their principal components.

Once each channel is divided by its noise level, a rotation leaves the noise as it is, and gathers
the scene in a few components. The weak components are denoised too, not dropped, so that a rare
material survives.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..images import by_strips, widen
from ..summary import Summary, sample
from ..units import Units
from . import methods
from .methods import Step
from .options import Options

_ROWS = 64  # Converted at a time, so that a large cube is never copied whole.
_LIMIT = 1e7  # In units of the noise. Beyond it float32 would lose the noise anyway.


@dataclass(frozen=True, eq=False)
class Basis:
    units: Units
    """In which the noise of every channel has a deviation of one."""
    rotation: Tensor
    """(components, channels). The strongest component comes first."""

    @classmethod
    def of(cls, image: Tensor, levels: Tensor) -> "Basis":
        """For (C, H, W), whose noise has the positive deviations `levels`."""
        like = widen(image[:, :1, :1])
        middles = like.new_tensor([channel.quantiles(0.5) for channel in Summary.of(image).each()])
        units = Units(
            middles[..., None], levels.to(like.dtype).to(like.device).view_as(like), _LIMIT
        )
        values = units.apply(sample(image), torch.empty(0, dtype=torch.float64, device="cpu"))[0]
        rotation = torch.linalg.eigh(torch.cov(values.flatten(1))).eigenvectors.T.flip(0)
        # The sign of an eigenvector is arbitrary. Fixing it makes the result repeatable.
        rotation = rotation * rotation.gather(1, rotation.abs().argmax(1, keepdim=True)).sign()
        return cls(units, rotation.float().to(image.device))

    def components(self, image: Tensor) -> Tensor:
        def rotated(strip: Tensor) -> Tensor:
            return torch.tensordot(self.rotation, self.units.apply(strip, self.rotation)[0], 1)

        return by_strips(rotated, image, rows=_ROWS)

    def deviations(self, sigma: Tensor) -> Tensor:
        """Of the components' noise, from that of the channels."""
        variance = (sigma / self.units.scale_on_cpu).square()
        return torch.tensordot(self.rotation.cpu().double().square(), variance, 1).sqrt()


@dataclass(frozen=True, eq=False)
class Components:
    basis: Basis
    steps: Sequence[Step]

    def run(self, image: Tensor, out: Tensor, options: Options) -> None:
        def changed(strip: Tensor, change: Tensor) -> Tensor:
            return strip + units.scale * torch.tensordot(rotation.T, change, 1)

        units, rotation = self.basis.units, self.basis.rotation
        components = self.basis.components(image)
        methods.run(self.steps, components, result := components.clone(), options)
        by_strips(changed, image, result.sub_(components), rows=_ROWS, out=out)

    def __str__(self) -> str:
        return "together, as principal components"
