"""What both kinds of upsampling take from a guide, and how they bring a map to its grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._grid import Grid
from .. import contrast
from ..cells import Cells
from ..conduction import conduct, edge_weights

_DT = 4.0  # The preconditioner's time step, for each sample of a cell's side.
_REACH = 2  # Local contrast is measured this many samples to each side.
_LINEAR = {2: "bilinear", 3: "trilinear"}


def conductance(
    guide: Tensor,
    known: Grid,
    hint: Tensor | None,
    beta: Tensor,
    local: Tensor,
    grid: Grid,
    backend: str,
) -> Tensor:
    """The weights of the faces. Edges are judged against the guide's own contrast.

    Outside the mask of `known` the guide is zero, shows no edge, and has no part in the contrast.
    """
    gain = contrast.gain(guide, known, backend)
    nearby = contrast.local_contrast(guide, known, backend, _REACH)
    beta = beta * gain / torch.addcmul(1 - local, local * gain / contrast.PHOTOGRAPH, nearby)
    holes: Any = (1 if grid.mask is None else grid.mask) - known.mask  # type: ignore[operator]
    beside = conduct(holes, [torch.ones_like(holes)] * len(grid.axes), grid, backend)
    return edge_weights(guide, hint, beta.where(holes + beside.abs() == 0, 0), grid, backend)


def cell_side(coarse: Sequence[int], fine: Tensor) -> Tensor:
    """In samples, as a geometric mean. It is a tensor, so that an exported size stays free."""
    one = fine.new_ones((1,) * fine.ndim)
    return (one * math.prod(fine.shape[2:]) / math.prod(coarse)) ** (1 / len(coarse))


def time_step(side: Tensor, grid: Grid) -> Tensor:
    """For the preconditioner."""
    return (_DT * side * math.prod(grid.spacing) ** (2 / len(grid.axes))).detach()


def at_most(coarse: Sequence[int], fine: Sequence[int]) -> tuple[list[int], bool]:
    """The number of cells along each axis, at most that of the samples; and whether any changed.

    Free sizes of an exported graph are taken to be no finer, since asking would fix them.
    """
    pairs = list(zip(coarse, fine, strict=True))
    finer = [isinstance(m, int) and isinstance(n, int) and m > n for m, n in pairs]
    return [n if cut else m for (m, n), cut in zip(pairs, finer, strict=True)], any(finer)


def no_finer_than(fine: Tensor, values: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor]:
    """Along an axis where there are more cells than samples, cells are merged."""
    size, changed = at_most(values.shape[2:], fine.shape[2:])
    if not changed:
        return values, confidence
    merged = Cells(values, size, None)
    weight = merged.means(confidence)
    return merged.means(values * confidence) / torch.where(weight > 0, weight, 1), weight


def standardised(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel with zero mean and unit deviation where it is known; and those two."""
    axes, values = tuple(range(2, values.ndim)), values.where(known > 0, 0)
    share = known / known.sum(axes, keepdim=True).clamp(min=1)
    mean = (values * share).sum(axes, keepdim=True)
    centred = (values - mean) * known
    largest = centred.detach().abs().amax(axes, keepdim=True)  # So that no square overflows.
    varies, largest = largest > 0, torch.where(largest > 0, largest, 1)
    variance = ((centred / largest).square() * share).sum(axes, keepdim=True)
    deviation = largest * torch.where(varies, variance, 1).sqrt()
    return centred / deviation, mean, deviation


def linear(values: Tensor, like: Tensor, grid: Grid) -> Tensor:
    """Enlarged by linear interpolation."""
    for axis in (q for q in grid.axes if grid.wraps(q)):
        m, n = values.shape[axis], like.shape[axis]
        places = (2 * torch.arange(n, device=like.device) + 1) * m + n  # In 1/2n of a cell.
        before, longer = places // (2 * n), grid.extended(values, axis, 1)
        share = ((places - 2 * n * before).to(like) / (2 * n)).view(-1, *[1] * (-axis - 1))
        values = longer.index_select(axis, before).lerp(
            longer.index_select(axis, before + 1), share
        )
    if values.ndim == 3:  # On a GPU, only two and three axes have a deterministic backward pass.
        return F.interpolate(values[:, :, None], (1, like.shape[2]), mode="bilinear")[:, :, 0]
    return F.interpolate(values, like.shape[2:], mode=_LINEAR[values.ndim - 2])
