"""Beltrami smoothing as a torchvision transform. Importing this module imports torchvision."""

from typing import Any

import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._layers.beltrami import BeltramiDiffusion
from ._restore import images as _images

__all__ = ["Beltrami"]


class Beltrami(v2.Transform):
    """A torchvision transform that smooths images by the Beltrami flow.

    It takes tensors of shape `(..., C, H, W)` and PIL images, and returns the same kind. Videos are
    smoothed frame by frame. Masks, boxes and labels pass through unchanged. As elsewhere in
    torchvision, floats span [0, 1] and integers the range of their type. Nothing is learned.

    Args:
        beta: Differences above about 1/β of the range count as edges.
        lam: The weight λ of the pull towards the input. Zero means none.
        dt: The time step Δt, which is positive. In flat regions the layer blurs like a Gaussian
            with a standard deviation of √(2 · steps · Δt).
        steps: The number of steps.
        scheme: "douglas", "implicit", "lod", "aos" or "explicit"; see `BeltramiDiffusion`.
        stencil: How the metric measures gradients: "one_sided", or "central" as in the paper.
            Central differences cannot see noise in single pixels.
    """

    def __init__(
        self,
        beta: float = 30.0,
        lam: float = 0.0,
        dt: float = 1.0,
        steps: int = 5,
        *,
        scheme: str = "douglas",
        stencil: str = "one_sided",
    ) -> None:
        super().__init__()
        self.layer = BeltramiDiffusion(
            beta, lam, dt, steps, scheme=scheme, stencil=stencil, learn=()
        )

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._smooth(inpt.as_subclass(torch.Tensor)), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._smooth(inpt)

    def _smooth(self, image: torch.Tensor | Image.Image) -> Any:
        if isinstance(image, torch.Tensor) and image.is_floating_point():
            channels = image.shape[-3] if image.ndim > 2 else 1
            return self.layer(image.reshape(-1, channels, *image.shape[-2:])).reshape(image.shape)
        axis = -3 if isinstance(image, torch.Tensor) and image.ndim > 2 else None
        values, rebuild, *_ = _images.unpack(image, axis)  # type: ignore[type-var]
        scale = 1 if values.is_floating_point() else torch.iinfo(values.dtype).max
        smooth = self.layer(_images.widen(values) / float(scale)) * float(scale)
        return rebuild(_images.narrow(smooth, values.dtype))
