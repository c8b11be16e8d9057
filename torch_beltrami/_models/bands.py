"""The energy of an image by place, colour, scale and direction, on a grid of small cells."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._grid import mirror
from .._kernels.pytorch.modes import plus_tiny
from .._layers.inputs import channels_last

CELL = 8
SCALES = 3
LEAST = 1e-6
"""Deviations below this are rounding, in an image that spans about one."""
OPPONENT = [[1 / 3**0.5] * 3, [0.5**0.5, 0, -(0.5**0.5)], [1 / 6**0.5, -2 / 6**0.5, 1 / 6**0.5]]

# The band of each frequency of a 4×4 cosine transform. The mean belongs to none.
_BAND = [[-1, 0, 0, 3], [1, 2, 2, 4], [1, 2, 3, 4], [3, 4, 4, 4]]
BANDS = 5


def log_deviation(energy: Tensor, least: float = LEAST) -> Tensor:
    return plus_tiny(energy, least**2).log() / 2


def whole_cells(x: Tensor, side: int = CELL) -> Tensor:
    """Extend (N, C, H, W) by reflection until its height and width are multiples of `side`."""
    for axis in (-2, -1):
        n = x.shape[axis]
        if not isinstance(n, int) or n % side:  # Testing a symbolic size would fix it.
            x = mirror(x, axis, 0, (n + side - 1) // side * side - n)
    return x


def halve(x: Tensor) -> Tensor:
    """The means of 2×2 blocks; on few channels, several times faster than `avg_pool2d`."""
    if torch.compiler.is_compiling():  # But slices of a symbolic size are slow to trace.
        return F.avg_pool2d(x, 2)
    x = x[..., ::2, :] + x[..., 1::2, :]
    return (x[..., ::2] + x[..., 1::2]) / 4


def cell_means(x: Tensor) -> Tensor:
    return halve(halve(halve(x)))


def averaging(like: Tensor, reach: int) -> Callable[[Tensor], Tensor]:
    """For maps of the size of `like`: a weighted mean over the cells less than `reach` away."""

    def weights(n: int) -> Tensor:
        places = torch.arange(n, device=like.device).to(like.dtype)
        biweight = (1 - ((places[:, None] - places) / reach).square()).clamp(min=0).square()
        return biweight / biweight.sum(1, keepdim=True)

    down, across = weights(like.shape[2]), weights(like.shape[3]).T
    return lambda x: down @ x @ across


def constant(rows: Sequence[Sequence[float]], like: Tensor) -> Tensor:
    """A small matrix that is filled in on the device. A copy from the host would wait for a GPU."""
    return torch.stack([like.new_full((), x) for row in rows for x in row]).view(len(rows), -1)


def spread(x: Tensor, reach: int) -> Tensor:
    return averaging(x, reach)(x)


class Bands(nn.Module):
    """White noise of deviation σ has the energy σ² in every band.

    A view is a mixture of the channels: each alone and, of RGB, the three opponent colours.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels, self.views = channels, 6 if channels == 3 else channels

    def mixtures(self, like: Tensor) -> Tensor:
        """(views, channels)."""
        own = torch.eye(self.channels, dtype=like.dtype, device=like.device)
        return torch.cat([own, constant(OPPONENT, own)]) if self.channels == 3 else own

    def forward(self, x: Tensor) -> Tensor:
        """From whole cells (N, C, H, W) to (N, views × SCALES, BANDS, H/CELL, W/CELL)."""
        places = torch.arange(4, device=x.device).to(x.dtype)
        waves = F.normalize((places[:, None] * (places + 0.5) * (math.pi / 4)).cos(), dim=1)
        filters = torch.einsum("vc,py,qx->vpqcyx", self.mixtures(x), waves, waves).flatten(0, 2)
        member = constant(_BAND, x).flatten()[:, None] == torch.arange(BANDS, device=x.device)
        averages = torch.block_diag(*[F.normalize(member.T.to(x.dtype), 1)] * self.views)

        def squares(image: Tensor, stride: int) -> Tensor:
            return F.conv2d(channels_last(image), filters, stride=stride).square()

        half = 2 * halve(x)
        quarter = mirror(mirror(2 * halve(half), -1, 1, 1), -2, 1, 1)
        scales = F.avg_pool2d(squares(x, 4), 2), squares(half, 4), squares(quarter, 2)
        bands = [F.conv2d(scale, averages[..., None, None]) for scale in scales]
        return torch.stack([e.unflatten(1, (-1, BANDS)) for e in bands], 2).flatten(1, 2)
