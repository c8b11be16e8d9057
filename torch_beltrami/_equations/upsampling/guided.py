"""Guided upsampling: the smoothest map along a guide that has the given means over its cells."""

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._grid import Grid
from ..._kernels.pytorch import modes
from .. import propagation
from ..cells import Cells
from ..conduction import relax
from ..contrast import without_holes
from ..steady_state import Problem, steady_state
from . import guides
from .bounds import Bounds, bounded
from .distant import apart, around, distant, parted
from .slopes import Slopes

# A change of one deviation from cell to cell makes an edge's square count thrice. This was chosen
# on synthetic scenes, a stereo pair and CamVid.
_HINT = 2.0


class Options(NamedTuple):
    steps: int
    bounds: Bounds | None
    slopes: bool
    backend: str


def upsample(
    values: Tensor,
    confidence: Tensor | None,
    guide: Tensor,
    beta: Tensor,
    lam: Tensor | None,
    local: Tensor,
    grid: Grid,
    options: Options,
) -> Tensor:
    """All tensors are batched. Without `lam`, the means are kept exactly."""
    values, confidence, empty = _finite(values, confidence)
    values, confidence = guides.no_finer_than(guide, values, confidence)
    cells, backend = Cells(guide, values.shape[2:], grid.mask), options.backend
    inside = (cells.counts > 0).to(values.dtype).expand_as(confidence)
    known = inside * (confidence > 0)
    side, channels = guides.cell_side(values.shape[2:], guide), values.shape[1]
    far = distant(values, known)
    # A weak pull smooths over many cells, so that no value stays within a short reach.
    far = far if lam is None else far & (lam * side.square() > 0.5)
    split = not modes.holds_cpu_values(far) or bool(far.any())
    values = apart(values, known, around(far, grid, backend)) if split else values
    standard, mean, deviation = guides.standardised(values, known)
    fill = partial(_filled, grid=grid.unit(inside), backend=backend)
    filled = fill(torch.cat([standard, far.to(known.dtype)], 1) if split else standard, known)
    start = guides.linear(filled[:, : 2 * channels], guide, grid)
    if grid.mask is not None:  # The mask's edge is treated as the frame is.
        start = start * grid.mask / guides.linear(inside, guide, grid).where(grid.mask > 0, 1)

    hint = start * (_HINT * side / channels**0.5)
    weights = guides.conductance(*without_holes(guide, grid), hint, beta, local, grid, backend)
    penalty = known if lam is None else lam * confidence * known
    dt = guides.time_step(side, grid)
    problem = Problem.on(grid, weights, penalty, dt, lam is None, options.steps, backend)
    if options.slopes:
        slopes = Slopes(standard, known, cells, guide, grid.unit(), fill)
        result = steady_state(slopes.start, slopes.means, problem, slopes.source(weights))
    else:
        result = steady_state(start, standard, problem)
    result = torch.addcmul(mean, deviation, result)
    slack = slopes.reach * deviation if options.slopes else torch.zeros_like(values)
    if split:
        reach = around(filled[:, 2 * channels :] > 0.5, grid, backend).to(result.dtype)
        result = result[:, :channels].addcmul(result[:, channels:], cells.spread(reach))
        slack = slack[:, :channels].addcmul(slack[:, channels:], reach)
    result = result.masked_fill(empty, torch.nan)
    result = result if grid.mask is None else result * grid.mask
    if options.bounds is None:
        return result
    weights = parted(weights, cells.spread(reach), grid) if split else weights
    smooth = partial(relax, weights=weights, dt=dt / 4, grid=grid, backend=backend)
    return bounded(result, options.bounds, slack, known, cells, grid, smooth)


def _finite(values: Tensor, confidence: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Free the cells that are not finite, and put zeros in all free cells.

    A channel that has no finite value at all would free every cell, so it is set aside. The third
    result is true for such channels.
    """
    confidence = torch.ones_like(values[:, :1]) if confidence is None else confidence
    finite, given = values.isfinite(), confidence > 0
    has_some = [
        x.flatten(2).any(2).view(*x.shape[:2], *[1] * (x.ndim - 2)) for x in (finite, given)
    ]
    empty = ~has_some[0] & has_some[1]
    sound = (finite | empty).all(1, keepdim=True)
    return values.where(finite & sound & given, 0), confidence * sound, empty


def _filled(values: Tensor, known: Tensor, grid: Grid, backend: str) -> Tensor:
    """A first guess for the free cells: a weighted mean of the known ones nearby."""
    crude = propagation.Samples(values, known, grid, backend)
    return values.where(known > 0, crude.restore(crude.ratio(crude.pair)) * cast(Tensor, grid.mask))
