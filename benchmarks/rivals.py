"""What people use in place of a diffusion layer, with parameters that train like its own."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class Gaussian(nn.Module):
    """A blur whose width is learned. It ignores a guide."""

    def __init__(self, width: float) -> None:
        super().__init__()
        self.log_width = nn.Parameter(torch.tensor(math.log(width)))

    def forward(self, x: Tensor, guide: Tensor | None = None) -> Tensor:
        for axis in range(2, x.ndim):
            places = torch.arange(x.shape[axis]) / self.log_width.exp()
            weights = (-((places[:, None] - places) ** 2) / 2).softmax(0)
            x = (x.movedim(axis, -1) @ weights).movedim(-1, axis)
        return x


class Depthwise(nn.Conv2d):
    """A 7×7 filter for each channel, which starts as the identity. It ignores a guide."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels, 7, padding=3, groups=channels, bias=False)
        nn.init.dirac_(self.weight, channels)

    def forward(self, x: Tensor, guide: Tensor | None = None) -> Tensor:
        return super().forward(x)


class TotalVariation(nn.Module):
    """The proximal step of total variation, by Chambolle's projection, with a learned weight."""

    def __init__(self, weight: float, iterations: int = 10) -> None:
        super().__init__()
        self.log_weight, self.iterations = nn.Parameter(torch.tensor(math.log(weight))), iterations
        self.log_step = nn.Parameter(torch.tensor(0.0))

    def forward(self, x: Tensor, guide: Tensor | None = None) -> Tensor:
        axes, weight, u = range(2, x.ndim), self.log_weight.exp(), x
        dual, step = x.new_zeros(len(axes), *x.shape), self.log_step.exp() / (2 * len(axes))
        for _ in range(self.iterations):
            slopes = torch.stack([u.diff(dim=i, append=u.narrow(i, -1, 1)) for i in axes])
            size = (slopes.square().sum((0, 2), True) + 1e-12).sqrt()
            dual = (dual + step * slopes) / (1 + step * size / weight)
            u = x + sum(p - p.roll(1, i) for p, i in zip(dual, axes, strict=True))
        return u


class Residual(nn.Sequential):
    """A small convolutional network that starts as the identity. It may see a guide too."""

    def __init__(self, channels: int, guides: int = 0, width: int = 16) -> None:
        first, middle = (nn.Conv2d(n, width, 3, padding=1) for n in (channels + guides, width))
        last = nn.Conv2d(width, channels, 3, padding=1, bias=False)
        super().__init__(first, nn.ReLU(), middle, nn.ReLU(), last)
        nn.init.zeros_(last.weight)

    def forward(self, x: Tensor, guide: Tensor | None = None) -> Tensor:
        return x + super().forward(x if guide is None else torch.cat([x, guide], 1))


def resized(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, like.shape[-2:], mode="bilinear")
