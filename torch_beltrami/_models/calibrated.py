"""A trained model, together with the units of its training data."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._interop import recorded
from .._module import Module

PerChannel = float | Sequence[float] | Tensor

STORED = "_stored_calibration"
"""In this attribute, a bare model from the command's file keeps the arguments of its wrapper."""


class Calibrated(Module):
    """Wraps a model that works on values of about [0, 1], for images in other units.

    It computes `output_offset + output_scale * model((x - input_offset) / input_scale)`. Each
    offset and scale is a number, or has one entry for each channel; they are stored as buffers.
    Nothing is measured from the input, so every block of a large image is treated alike. `fit`
    returns such a wrapper as `result.model`.

    Args:
        model: The module to wrap.
        input_offset: The value of the input that the model sees as zero.
        input_scale: The difference in the input that the model sees as one. It must not be zero.
        output_offset: The value that the model's zero becomes.
        output_scale: The difference that the model's one becomes. It must not be zero.
        ndim: The number of spatial axes.
        trained_on: The type of the noisy training images, such as "uint16", if it is known.
        channels: Their number of channels, if it is known.
    """

    input_offset: Tensor
    input_scale: Tensor
    output_offset: Tensor
    output_scale: Tensor

    def __init__(
        self,
        model: nn.Module,
        input_offset: PerChannel = 0.0,
        input_scale: PerChannel = 1.0,
        output_offset: PerChannel = 0.0,
        output_scale: PerChannel = 1.0,
        *,
        ndim: int = 2,
        trained_on: str | None = None,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {model!r}")
        self.model, self.ndim, self.trained_on = model, _checks.integer("ndim", ndim), trained_on
        self.channels = None if channels is None else _checks.integer("channels", channels)
        given = {"input_offset": input_offset, "input_scale": input_scale}
        given |= {"output_offset": output_offset, "output_scale": output_scale}
        self._first: dict[str, Tensor] = {}
        device = next((x.device for x in model.parameters()), None)
        for name, value in given.items():
            x = torch.as_tensor(value, dtype=torch.float32, device="cpu").detach().flatten()
            if not (len(x) and x.isfinite().all() and (x.all() or "offset" in name)):
                raise ValueError(f"{name} must be finite, and no scale may be zero, got {value!r}")
            self._first[name] = x.clone()
            self.register_buffer(name, x.to(device, copy=True))

    def _initial_tensors(self) -> dict[str, Tensor]:
        return self._first

    def _is_precise(self, name: str) -> bool:
        return True

    @property
    def keeps_units(self) -> bool:
        """Whether the result is in the units of the input."""
        pairs = (self.input_offset, self.output_offset), (self.input_scale, self.output_scale)
        return all(bool((a == b).all()) for a, b in pairs)

    def _for(self, x: Tensor, *values: Tensor) -> list[Tensor]:
        channels = x.shape[-self.ndim - 1] if x.ndim > self.ndim else 0
        if not channels or any(len(value) not in (1, channels) for value in values):
            raise ValueError(
                f"the model was calibrated for {max(map(len, values))} channels and {self.ndim} "
                f"spatial axes, got shape {tuple(x.shape)}"
            )
        return [value.to(x).view(-1, *[1] * self.ndim) for value in values]

    def to_model(self, x: Tensor) -> Tensor:
        """Convert an image to the units that the model sees.

        Args:
            x: A floating-point image in the units of the input, with its channels first.
        """
        offset, scale = self._for(x, self.input_offset, self.input_scale)
        return (x - offset) / scale

    def from_model(self, y: Tensor) -> Tensor:
        """Convert the model's result to the units of the clean images.

        Args:
            y: The model's result, with its channels first.
        """
        offset, scale = self._for(y, self.output_offset, self.output_scale)
        return offset + scale * y

    def forward(self, x: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        """Run the model.

        Args:
            x: The images, of shape `(N, C, *spatial)` or `(C, *spatial)`, in the units of the
                input.
            sigma: For a model that takes it, the standard deviation of the noise in the units of
                `x`.

        Returns:
            The result, shaped like `x`. Integers give float32.
        """
        if (node := recorded(self, x, sigma=sigma)) is not None:
            return node
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor, got {type(x).__name__}; tb.denoise takes arrays")
        dtype = x.dtype if x.is_floating_point() else torch.float32
        given: dict[str, Any] = {} if sigma is None else {"sigma": sigma / self.input_scale.mean()}
        u = self.to_model(x.to(_checks.working_dtype(dtype)))
        weights = ([p.dtype for p in self.model.parameters() if p.ndim > 3] + [u.dtype])[0]
        return self.from_model(self.model(u.to(weights), **given).to(u.dtype)).to(dtype)


def with_stored_calibration(model: nn.Module) -> nn.Module:
    return Calibrated(model, **vars(model)[STORED]) if STORED in vars(model) else model
