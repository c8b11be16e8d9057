"""The convolutions that the networks are made of."""

from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d


def convolve(
    layer: nn.Conv2d | nn.Conv3d, x: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """In the precision of `x`, whatever that of the weights."""
    function, bias = (
        conv2d if weight.ndim == 4 else conv3d,
        None if bias is None else bias.to(x.dtype),
    )
    return function(x, weight.to(x.dtype), bias, layer.stride, layer.padding, layer.dilation)


class Conv(nn.Conv2d):
    def forward(self, x: Tensor) -> Tensor:
        return convolve(self, x, self.weight, self.bias)


class VolumeConv(nn.Conv3d):
    def forward(self, x: Tensor) -> Tensor:
        return convolve(self, x, self.weight, self.bias)


CONV: dict[int, type[Conv | VolumeConv]] = {2: Conv, 3: VolumeConv}
