"""Guided upsampling: the smoothest map along a guide that has the given means over its cells."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._grid import Grid
from .. import contrast, propagation
from ..cells import Cells
from ..conduction import edge_weights
from ..conjugate_gradients import Problem, steady_state

# Both were chosen on synthetic scenes, a stereo pair and CamVid.
_HINT = 2.0  # A change of one deviation from cell to cell makes an edge's square count thrice.
_DT = 4.0  # The preconditioner's time step, for each sample of a cell's side.

_LINEAR = {1: "linear", 2: "bilinear", 3: "trilinear"}


def upsample(
    values: Tensor,
    confidence: Tensor | None,
    guide: Tensor,
    beta: Tensor,
    lam: Tensor | None,
    local: Tensor,
    grid: Grid,
    steps: int,
    backend: str,
) -> Tensor:
    """All tensors are batched. Without `lam`, the means are kept exactly."""
    complete = confidence is None and grid.mask is None
    confidence = torch.ones_like(values[:, :1]) if confidence is None else confidence
    values, confidence = _no_finer_than(guide, values.where(confidence > 0, 0), confidence)
    cells = Cells(guide, values.shape[2:], grid.mask)
    inside = (cells.counts > 0).to(values.dtype).expand_as(confidence)
    known = inside * (confidence > 0)
    standard, mean, deviation = _standardised(values, known)
    filled = standard if complete else _filled(standard, known, inside, backend)
    start = _enlarged(filled, guide, None if grid.mask is None else inside, grid.mask)

    ndim, one = guide.ndim - 2, guide.new_ones((1,) * guide.ndim)
    side = (one * math.prod(guide.shape[2:]) / math.prod(values.shape[2:])) ** (1 / ndim)
    hint = start * (_HINT * side / values.shape[1] ** 0.5)
    gain = contrast.gain(guide, grid.mask, backend)
    nearby = contrast.nearby(guide, grid.mask, backend)
    beta = beta * gain / torch.addcmul(1 - local, local * gain / contrast.PHOTOGRAPH, nearby)
    weights = edge_weights(guide, hint, beta, grid, backend)
    dt = (_DT * side * math.prod(grid.spacing) ** (2 / ndim)).detach()
    penalty = known if lam is None else lam * confidence * known
    problem = Problem(weights, penalty, dt, grid.mask, lam is None, steps, backend)
    result = torch.addcmul(mean, deviation, steady_state(start, standard, problem))
    return result if grid.mask is None else result * grid.mask


def _no_finer_than(guide: Tensor, values: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor]:
    """Along an axis where there are more cells than samples, cells are merged."""
    pairs = list(zip(values.shape[2:], guide.shape[2:], strict=True))
    # Free sizes of an exported graph are taken to be no finer, since asking would fix them.
    size = [min(m, n) if isinstance(m, int) and isinstance(n, int) else m for m, n in pairs]
    if not any(isinstance(m, int) and isinstance(n, int) and m > n for m, n in pairs):
        return values, confidence
    merged = Cells(values, size, None)
    weight = merged.means(confidence)
    return merged.means(values * confidence) / torch.where(weight > 0, weight, 1), weight


def _standardised(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel with zero mean and unit deviation over the known cells; and those two."""
    axes, values = tuple(range(2, values.ndim)), values.where(known > 0, 0)
    share = known / known.sum(axes, keepdim=True).clamp(min=1)
    mean = (values * share).sum(axes, keepdim=True)
    centred = (values - mean) * known
    largest = centred.detach().abs().amax(axes, keepdim=True)  # So that no square overflows.
    varies, largest = largest > 0, torch.where(largest > 0, largest, 1)
    variance = ((centred / largest).square() * share).sum(axes, keepdim=True)
    deviation = largest * torch.where(varies, variance, 1).sqrt()
    return centred / deviation, mean, deviation


def _filled(values: Tensor, known: Tensor, inside: Tensor, backend: str) -> Tensor:
    """A first guess for the free cells: a weighted mean of the known ones nearby."""
    grid = Grid([1.0] * (values.ndim - 2), inside)
    crude = propagation.Samples(values, known, grid, backend)
    return values.where(known > 0, crude.restore(crude.ratio(crude.pair)) * inside)


def _enlarged(values: Tensor, like: Tensor, inside: Tensor | None, mask: Tensor | None) -> Tensor:
    """By linear interpolation, which treats the mask's edge as it treats the frame."""

    def linear(x: Tensor) -> Tensor:
        return F.interpolate(x, like.shape[2:], mode=_LINEAR[x.ndim - 2])

    if inside is None or mask is None:
        return linear(values)
    return linear(values) * mask / linear(inside).where(mask > 0, 1)
