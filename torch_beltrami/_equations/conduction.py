"""Linear diffusion under given weights, and the weights that a guide gives.

Weights live on the faces, and each is stored at the sample before its face. They come as one
tensor `(axes, N, 1, *spatial)`, with the width's first, and are zero on the last face of an axis.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import conduction as formula
from .._kernels.pytorch.declaration import Guide, Image, Length, Plane, Time
from .._kernels.pytorch.fused import fused_by
from .._schemes.operator import Operator
from .._schemes.rules import strang

_TINY = 1e-24  # Under a root, it gives equal neighbours a gradient of zero.


@fused_by(formula.edges, flops=3)
def face_weights(
    guide: Guide, hint: Guide | None, beta: Length, grid: Grid, backend: str, axis: int, tiny: float
) -> Plane:
    """(1 + β² ‖δ guide‖² (1 + ‖δ hint‖))^(−5/4), at unit spacing.

    The power and the product were chosen on synthetic scenes and a stereo pair. With the hint, an
    edge of the guide counts for more where the values are known to change too.
    """

    def squares(x: Tensor) -> Tensor:
        return grid.unit(grid.mask).difference(x, axis).square().sum(1, keepdim=True)

    edge = grid.face_mean(beta.expand_as(guide[:, :1]), axis).square() * squares(guide)
    edge = edge if hint is None else edge * (1 + (squares(hint) + tiny).sqrt())
    return grid.sides(grid.closed((1 + edge) ** -1.25, axis), axis)[1]


def _operator(grid: Grid, backend: str, *weights: Any) -> Operator:
    """The weights include the spacing."""
    faces = {axis: grid.pairs(w, axis)[0] for axis, w in zip(grid.axes, weights, strict=False)}
    return Operator(grid.unit(grid.mask), faces, backend)


@fused_by(formula.conduct, flops=4)
def conduction(
    u: Image, across: Plane, down: Plane | None, through: Plane | None, grid: Grid, backend: str
) -> Image:
    op = _operator(grid, backend, across, down, through)
    return sum((op.along(axis, u) for axis in op.axes[1:]), op.along(-1, u))


@fused_by(formula.relax, flops=15)
def relaxation(
    u: Image,
    across: Plane,
    down: Plane | None,
    through: Plane | None,
    dt: Time,
    grid: Grid,
    backend: str,
) -> Image:
    return strang(_operator(grid, backend, across, down, through), u, dt)


def edge_weights(guide: Tensor, hint: Any, beta: Tensor, grid: Grid, backend: str) -> Tensor:
    """Small across the guide's edges, and divided by the square of the grid's spacing."""
    given = guide, hint, beta, grid.unit(grid.mask), backend
    weights = {q: face_weights(*given, q, _TINY) for q in grid.axes}
    return torch.stack([grid.per_length(grid.per_length(w, q), q) for q, w in weights.items()])


def _each(weights: Iterable[Tensor]) -> list[Tensor | None]:
    return [*(weights.unbind() if isinstance(weights, Tensor) else weights), None, None][:3]


def conduct(u: Tensor, weights: Iterable[Tensor], grid: Grid, backend: str) -> Tensor:
    """div(w δu)."""
    return conduction(u, *_each(weights), grid.unit(), backend)


def relax(u: Tensor, weights: Iterable[Tensor], dt: Tensor, grid: Grid, backend: str) -> Tensor:
    """About (I − Δt div(w δ))⁻¹ u, by sweeps whose product is symmetric and positive definite."""
    return relaxation(u, *_each(weights), dt, grid.unit(), backend)
