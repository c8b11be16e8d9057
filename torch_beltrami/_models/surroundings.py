"""What `AdaptiveBeltrami` measures around each sample: its brightness, and four levels of noise."""

import math

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.pytorch.memory import pooled

NAMES = "noise", "brightness", "fine noise", "nearest noise", "least noise"

# The sides of the nearest, the usual and the widest window, by the number of axes.
_WINDOWS = {1: (16, 64, 128), 2: (8, 32, 64), 3: (4, 8, 16)}
_USUAL_NOISE, _USUAL_BRIGHTNESS = 0.05, 0.37  # There, the logarithms are zero.
_FAINTEST, _DARKEST = 5e-5, 0.03  # They keep the logarithms finite.


def _widened(x: Tensor, side: int, wider: int, grid: Grid) -> Tensor:
    """From the means over windows of one side to those over wider ones, by doubling."""
    for axis in grid.axes:
        for shift in (side << i for i in range((wider // side).bit_length() - 1)):
            n = x.shape[axis] - shift
            x = pooled(torch.add, x.narrow(axis, 0, n), x.narrow(axis, shift, n))
    return pooled(torch.mul, x, (side / wider) ** len(grid.axes))


def _inner(x: Tensor, margin: int, grid: Grid) -> Tensor:
    for axis in grid.axes:
        x = x.narrow(axis, margin, x.shape[axis] - 2 * margin)
    return x


def _extended(x: Tensor, axis: int, by: int, grid: Grid) -> Tensor:
    """As `grid.extended`, which gathers every sample and is slow along the rows."""
    places = torch.arange(n := x.shape[axis], device=x.device).view(-1, *[1] * (-axis - 1))
    places = grid.extended(places, axis, by).flatten()
    before, after = (x.index_select(axis, places.narrow(0, i, by)) for i in (0, n + by))
    return pooled(torch.cat, [before, x, after], axis)


def _detail(x: Tensor, middle: int, grid: Grid) -> Tensor:
    """The fourth root of a filter's RMS over the channels, in units of the faintest noise.

    Along both axes of a slice, the taps are (−1, −middle, middle, 1). In the image's own units the
    floor would be so small that the ONNX optimiser takes it for zero.
    """
    for axis in grid.axes:
        a, b, c, d = (x.narrow(axis, i, x.shape[axis] - 3) for i in range(4))
        if axis < -2:
            x = (b + c) / 2
        else:
            x = pooled(torch.add, pooled(torch.sub, d, a), pooled(torch.sub, c, b), alpha=middle)
    scale = (2 + 2 * middle**2) ** -min(len(grid.axes), 2) / (x.shape[1] * _FAINTEST**2)
    squares = x.new_ones(())
    for plane in x.split(1, 1):
        squares = pooled(torch.addcmul, squares, plane, plane, value=scale)
    return pooled(torch.sqrt, pooled(torch.sqrt, pooled(torch.sqrt, squares)))


def surroundings(image: Tensor, grid: Grid) -> Tensor:
    """(N, 5, *spatial): logarithms, as in `NAMES`. The last three are relative to the first."""
    near, usual, far = _WINDOWS[len(grid.axes)]
    wide = image
    for axis in grid.axes:
        wide = _extended(wide, axis, far // 2 + 1, grid)
    first, *others = _inner(wide, far // 2 - 1, grid).split(1, 1)
    brightness = _widened(sum(others, first) / image.shape[1], 1, 4, grid)
    brightness = _widened(brightness, 1, 2, grid)

    def level(roots: Tensor, side: int) -> Tensor:
        """From a mean of fourth roots, which an edge moves far less than it moves a mean."""
        return 4 * _widened(_inner(roots, (far - side) // 2, grid), near, side, grid).log()

    # The difference of two pairs sees noise whose neighbours are alike too. The third difference
    # hardly sees a texture.
    coarse, fine = (_widened(_detail(wide, x, grid), 1, near, grid) for x in (1, -3))
    noise, least = level(coarse, usual), -2 * _widened(1 / fine.square(), near, far, grid).log()
    brightness = (brightness.clamp(min=0) + _DARKEST) / _USUAL_BRIGHTNESS
    relative = [x - noise for x in (level(fine, usual), level(coarse, near), least)]
    noise = noise - math.log(_USUAL_NOISE / _FAINTEST)
    return pooled(torch.cat, [noise, brightness.log(), *relative], 1)
