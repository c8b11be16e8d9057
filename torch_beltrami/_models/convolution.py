"""The convolution that the networks are made of."""

from torch import Tensor, nn


class Conv(nn.Conv2d):
    """Computes in the precision of its input, whatever that of its weights."""

    def forward(self, x: Tensor) -> Tensor:
        assert self.bias is not None
        return self._conv_forward(x, self.weight.to(x.dtype), self.bias.to(x.dtype))
