"""The convolution that the networks are made of."""

from torch import Tensor, nn
from torch.nn.functional import conv2d


class Conv(nn.Conv2d):
    """Computes in the precision of its input, whatever that of its weights."""

    def forward(self, x: Tensor) -> Tensor:
        assert self.bias is not None
        weight, bias = self.weight.to(x.dtype), self.bias.to(x.dtype)
        return conv2d(x, weight, bias, self.stride, self.padding, self.dilation)
