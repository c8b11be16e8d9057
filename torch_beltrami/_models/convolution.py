"""The convolutions that the networks are made of."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d
from torch.nn.modules.conv import _ConvNd

from .._kernels.pytorch.memory import pooled
from .._kernels.pytorch.modes import full_precision


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None, like: _ConvNd, gain: Tensor | None
) -> Tensor:
    function, weight = conv2d if x.ndim == 4 else conv3d, weight.to(x.dtype)
    bias = None if bias is None else bias.to(x.dtype)
    geometry: tuple[Any, ...] = like.stride, like.padding, like.dilation
    if gain is None:
        return function(x, weight, bias, *geometry)
    with full_precision(x):  # Half types would lose the noise in the brightness.
        centred = weight - weight.mean(tuple(range(2, x.ndim)), True)
        result = function(x, centred, None, *geometry)
    if bias is None:
        return result * gain
    return pooled(torch.addcmul, bias.view(-1, *[1] * (x.ndim - 2)), result, gain)


def innermost(layer: nn.Module) -> _ConvNd:
    """A convolution itself, or the one that an adapter wraps, which has the most weights."""
    found = [x for x in layer.modules() if isinstance(x, _ConvNd)]
    sizes = [math.prod([x.in_channels, x.out_channels, *x.kernel_size]) for x in found]
    return found[sizes.index(max(sizes))]  # PyTorch 2.6 cannot compile `max` with a key.


def with_gain(layer: nn.Module, x: Tensor, gain: Tensor) -> Tensor:
    """As `_Convolution.forward`, also for a module that stands in for one, such as an adapter.

    Its filters are read from its response to impulses, so that they are those of the merged layer.
    """
    if isinstance(layer, _Convolution):
        result: Tensor = layer(x, gain=gain)
        return result
    base = innermost(layer)
    count = math.prod(shape := (base.in_channels, *base.kernel_size))
    impulses = torch.eye(count + 1, count).to(base.weight).view(-1, *shape)  # The last is zero.
    with full_precision(x):
        responses = layer(impulses).flatten(1)
    weight = (responses[:-1] - responses[-1]).T.reshape(-1, *shape)
    return _convolve(x, weight, responses[-1], base, gain)


class _Convolution(_ConvNd):
    _starts_small = False

    def forward(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        """In the precision of `x`, whatever that of the weights.

        With a `gain`, the filters lose their mean, so that they are blind to brightness, and their
        responses are multiplied by it before the bias is added.
        """
        return _convolve(x, self.weight, self.bias, self, gain)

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
