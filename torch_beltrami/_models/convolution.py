"""The convolutions that the networks are made of."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d

from .._kernels.memory import over


def full_precision(x: Tensor) -> torch.autocast:
    return torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)


def _convolve(layer: nn.Conv2d | nn.Conv3d, x: Tensor, gain: Tensor | None) -> Tensor:
    """In the precision of `x`, whatever that of the weights.

    With a `gain`, the filters lose their mean, so that they are blind to brightness, and their
    responses are multiplied by it before the bias is added.
    """
    function, weight = conv2d if x.ndim == 4 else conv3d, layer.weight.to(x.dtype)
    bias = None if layer.bias is None else layer.bias.to(x.dtype)
    geometry: tuple[Any, ...] = layer.stride, layer.padding, layer.dilation
    if gain is None:
        return function(x, weight, bias, *geometry)
    with full_precision(x):  # Half types would lose the noise in the brightness.
        result = function(x, weight - weight.mean(tuple(range(2, x.ndim)), True), None, *geometry)
    if bias is None:
        return result * gain
    return torch.addcmul(bias.view(-1, *[1] * (x.ndim - 2)), result, gain, out=over(result))


class Conv(nn.Conv2d):
    def forward(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        return _convolve(self, x, gain)


class VolumeConv(nn.Conv3d):
    def forward(self, x: Tensor, gain: Tensor | None = None) -> Tensor:
        return _convolve(self, x, gain)


def _start_small(layer: nn.Conv2d | nn.Conv3d) -> None:
    assert layer.bias is not None
    with torch.no_grad():
        layer.weight.mul_(0.3)
        layer.bias.zero_()


class Head(Conv):
    """Starts near zero, so that a new network is close to the plain flow."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        _start_small(self)


class VolumeHead(VolumeConv):
    def reset_parameters(self) -> None:
        super().reset_parameters()
        _start_small(self)


CONV: dict[int, type[Conv | VolumeConv]] = {2: Conv, 3: VolumeConv}
HEAD: dict[int, type[Conv | VolumeConv]] = {2: Head, 3: VolumeHead}
