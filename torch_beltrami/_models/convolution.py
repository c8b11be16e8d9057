"""The convolutions that the networks are made of."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d

from .._kernels.pytorch.memory import pooled
from .._kernels.pytorch.modes import full_precision


class _Convolution(nn.modules.conv._ConvNd):
    _starts_small = False

    def forward(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        """In the precision of `x`, whatever that of the weights.

        With a `gain`, the filters lose their mean, so that they are blind to brightness, and their
        responses are multiplied by it before the bias is added.
        """
        function, weight = conv2d if x.ndim == 4 else conv3d, self.weight.to(x.dtype)
        bias = None if self.bias is None else self.bias.to(x.dtype)
        geometry: tuple[Any, ...] = self.stride, self.padding, self.dilation
        if gain is None:
            return function(x, weight, bias, *geometry)
        with full_precision(x):  # Half types would lose the noise in the brightness.
            centred = weight - weight.mean(tuple(range(2, x.ndim)), True)
            result = function(x, centred, None, *geometry)
        if bias is None:
            return result * gain
        return pooled(torch.addcmul, bias.view(-1, *[1] * (x.ndim - 2)), result, gain)

    def start_small(self) -> None:
        """Shrink the fresh weights, now and at every reset, so that the output starts near zero."""
        self._starts_small = True
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.mul_(0.3 if parameter.ndim > 1 else 0)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self._starts_small:
            self.start_small()


class Conv(_Convolution, nn.Conv2d):
    pass


class VolumeConv(_Convolution, nn.Conv3d):
    pass


CONV: dict[int, type[Conv | VolumeConv]] = {2: Conv, 3: VolumeConv}
