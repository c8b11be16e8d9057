"""Feature upsampling: one steady state of a linear diffusion serves any number of channels.

The steady state is linear in the cells' values, and a cell's influence fades within two cells.
So the cells are coloured by (row mod 5, column mod 5), and there is one solve for each colour's
indicator. At a pixel, that solution is the weight of the nearest cell of that colour.

Around a periodic axis the colours close only if five divides its cells. Otherwise they close after
five turns. One colour is then solved on those, and each turn gives the weights of another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._grid import Grid
from ..._kernels.pytorch import modes
from ..._kernels.pytorch.memory import pooled
from ..cells import Cells
from ..steady_state import Problem, steady_state
from . import guides
from .windows import SIDE, nearest

_USUAL_SIDE = 16  # λ is given for cells of this many pixels a side.
_LOCAL = 0.3  # As `local` of `GuidedUpsample`. It was chosen on CamVid.
_TAPER = 0.5  # Over this last part of a cell, a weight fades out before its window ends.
_MOST = 3.0  # For the sum of a pixel's absolute weights. It costs under 0.05 of IoU on CamVid.


def window_weights(
    image: Tensor,
    size: Sequence[int],
    beta: Tensor,
    lam: Tensor,
    floor: Tensor,
    steps: int,
    grid: Grid,
    backend: str,
) -> Tensor:
    """(N, 25, H, W): for each pixel, the weight of the nearest cell of each colour."""
    cells, side = Cells(image, size, None), guides.cell_side(size, image)
    known = image.isfinite().all(1, keepdim=True).to(image.dtype)
    guide = guides.standardised(image, known)[0]
    local = torch.full_like(side, _LOCAL)
    faces = guides.conductance(guide, grid.unit(known), None, beta, local, grid, backend)
    penalty = lam * (_USUAL_SIDE / side) ** 2 * image.new_ones(image.shape[0], 1, *size)
    dt = guides.time_step(side, grid)
    rows, columns = (_Axis.of(cells, q, size[q], image, grid.wraps(q)) for q in (-2, -1))
    faces, penalty = (columns.repeated(rows.repeated(x, -2), -1) for x in (faces, penalty))
    problem = Problem.on(grid, faces, penalty, dt, False, steps, backend, True)._replace(
        floor=floor
    )
    one = image.new_ones(image.shape[0], 1, 1, 1, 1)

    def solved(part: slice) -> Tensor:
        start = _outer(one, rows.unrolled(rows.spline[part]), columns.unrolled(columns.spline))
        values = _outer(one, rows.unrolled(rows.colours[part]), columns.unrolled(columns.colours))
        planes = steady_state(start, values, problem).unflatten(
            1, (-1, 1 if columns.turns else SIDE)
        )
        planes = columns.rolled_up(rows.rolled_up(planes, 1, 3), 2, 4)
        return _outer(planes, rows.taper[part], columns.taper)

    # A CPU is faster with a few planes at a time, and needs much less memory.
    count = 1 if modes.holds_cpu_values(image) and not rows.turns else SIDE
    parts = [slice(i, i + count) for i in range(0, SIDE, count)]
    planes = [solved(part) for part in parts]
    # What the taper cuts off goes to the nearest cells, so that the weights sum to one.
    lost = torch.ones_like(side) - sum(x.sum(1, keepdim=True) for x in planes)
    for i, part in enumerate(parts):
        shares = lost[:, None] * rows.spline[part, None, :, None], columns.spline[:, None]
        planes[i] = planes[i].unflatten(1, (-1, SIDE)).addcmul(*shares).flatten(1, 2)
    return _limited(pooled(torch.cat, planes, 1) if len(planes) > 1 else planes[0])


def _limited(weights: Tensor) -> Tensor:
    """Negative weights sharpen, but at an isolated pixel they can be huge.

    They are scaled down as far as needed, and the positive ones with them, to keep the sum at one.
    """
    negative = pooled(torch.clamp, weights, None, 0)
    deficit = -negative.sum(1, keepdim=True)
    kept = (_MOST - 1) / 2 / deficit.clamp(min=(_MOST - 1) / 2)
    positive = (1 + kept * deficit) / (1 + deficit)
    return torch.addcmul(pooled(torch.mul, weights, positive), negative, kept - positive)


def _outer(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The product of (N, a, b, H, W), (a, H) and (b, W), as (N, a·b, H, W). `x` may broadcast."""
    return (x * rows[:, None, :, None] * columns[:, None]).flatten(1, 2)


class _Axis(NamedTuple):
    """Each has one row for each of the five colours along an axis."""

    colours: Tensor
    """One for the cells of that colour, and zero for the others."""
    taper: Tensor
    """For each sample. It reaches zero where another cell of that colour becomes the nearest."""
    spline: Tensor
    """For each sample, a quadratic B-spline of its distance from that cell. They sum to one."""
    turns: list[int]
    """If the colours close only after five turns, the one that each turn stands for."""

    def repeated(self, x: Tensor, dim: int) -> Tensor:
        return torch.cat([x] * SIDE, dim) if self.turns else x

    def unrolled(self, table: Tensor) -> Tensor:
        return torch.cat([table[i : i + 1] for i in self.turns], 1) if self.turns else table

    def rolled_up(self, planes: Tensor, colours: int, samples: int) -> Tensor:
        """Undo `unrolled`, for those two axes of the planes."""
        parts = (
            dict(zip(self.turns, planes.chunk(SIDE, samples), strict=True)) if self.turns else {}
        )
        return torch.cat([parts[i] for i in range(SIDE)], colours) if self.turns else planes

    @classmethod
    def of(cls, cells: Cells, axis: int, count: int, like: Tensor, wraps: bool) -> "_Axis":
        numbers, samples = torch.arange(count, device=like.device), like.shape[axis]
        near = nearest(cells.owners(axis))
        places = (torch.arange(samples, device=like.device).to(like) + 0.5) * count / samples
        distance, inside = (near.to(like) + 0.5 - places).abs(), (near >= 0) & (near < count)
        inside = torch.ones_like(inside) if wraps else inside
        turns = [-i * count % SIDE for i in range(SIDE)] if wraps and count % SIDE else []
        taper = ((SIDE / 2 - distance) / _TAPER).clamp(0, 1) * inside
        spline = ((1.5 - distance).relu().square() - 3 * (0.5 - distance).relu().square()) * inside
        return cls((nearest(numbers) == numbers).to(like), taper, spline / spline.sum(0), turns)


def cell_values(features: Tensor, weights: Tensor, grid: Grid) -> Tensor:
    """What the weights apply to: finite features, on a grid that is no finer than theirs."""
    return guides.no_finer_than(weights, _finite(features, grid), torch.ones_like(features[:, :1]))[
        0
    ]


def _finite(features: Tensor, grid: Grid) -> Tensor:
    """NaN becomes the mean of the numbers around it, or of all.

    An infinity takes the map's largest magnitude. It goes one further, so that a class which is
    ruled out never ties with one that is not.
    """
    sizes = features.detach().abs()
    limit = sizes.where(sizes < torch.inf, 0).amax((1, 2, 3), keepdim=True) + 1
    features = features.where(sizes != torch.inf, limit.where(features > 0, -limit))
    finite = features.isfinite()
    values, count = features.where(finite, 0), finite.to(features.dtype)
    both = grid.extended(grid.extended(torch.cat([values, count], 1), -1, 1, 0), -2, 1, 0)
    total, number = F.avg_pool2d(both, 3, 1).chunk(2, 1)
    anywhere = count.sum((2, 3), keepdim=True)
    overall = values.sum((2, 3), keepdim=True) / anywhere.clamp(min=1)
    overall = overall.masked_fill(anywhere == 0, torch.nan)
    guess = (total / number.where(number > 0, 1)).where(number > 0, overall)
    return values.where(finite, guess)
