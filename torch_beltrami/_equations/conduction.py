"""Linear diffusion under given weights, and the weights that a guide gives.

Weights live on the faces, and each is stored at the sample before its face. They come as one
tensor `(axes, N, 1, *spatial)`, with the width's first, and are zero on the last face of an axis.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._grid import Grid, face_mean, pad, pairs
from .._kernels.pytorch.fused import Fused
from .._schemes.operator import Operator
from .._schemes.rules import strang

_TINY = 1e-24  # Under a root, it gives equal neighbours a gradient of zero.


def _edges(
    inside: Tensor, guide: Tensor, hint: Tensor | None, beta: Tensor, axis: int, tiny: float, _: str
) -> Tensor:
    """(1 + β² ‖δ guide‖² (1 + ‖δ hint‖))^(−5/4), within the mask `inside`.

    The power and the product were chosen on synthetic scenes and a stereo pair. With the hint, an
    edge of the guide counts for more where the values are known to change too.
    """
    grid = Grid([1.0] * (guide.ndim - 2), inside)

    def squares(x: Tensor) -> Tensor:
        return grid.difference(x, axis).square().sum(1, keepdim=True)

    edge = face_mean(beta.expand_as(inside), axis).square() * squares(guide)
    edge = edge if hint is None else edge * (1 + (squares(hint) + tiny).sqrt())
    return pad(grid.closed((1 + edge) ** -1.25, axis), axis, 0, 1)


def _operator(u: Tensor, weights: tuple[Any, ...], backend: str) -> Operator:
    grid = Grid([1.0] * (u.ndim - 2))
    faces = {axis: pairs(w, axis)[0] for axis, w in zip(grid.axes, weights, strict=False)}
    return Operator(grid, faces, backend)


def _flow(u: Tensor, *args: Any) -> Tensor:
    op = _operator(u, args[:3], args[-1])
    return sum((op.along(axis, u) for axis in op.axes[1:]), op.along(-1, u))


_WEIGHTS = "Tensor across, Tensor? down, Tensor? through"
_fused_edges = Fused(
    "edge_weights",
    "Tensor inside, Tensor guide, Tensor? hint, Tensor beta",
    "int axis, float tiny",
    _edges,
    flops=3,
)
_fused_flow = Fused("conduct", f"Tensor u, {_WEIGHTS}", "int ndim", _flow, flops=4)
_fused_relax = Fused(
    "relax",
    f"Tensor u, {_WEIGHTS}, Tensor dt",
    "int ndim",
    lambda u, *args: strang(_operator(u, args[:3], args[-1]), u, args[3]),
    flops=15,
)


def edge_weights(
    guide: Tensor, hint: Tensor | None, beta: Tensor, grid: Grid, backend: str
) -> Tensor:
    """Small across the guide's edges, and divided by the square of the grid's spacing."""
    inside = torch.ones_like(guide[:, :1]) if grid.mask is None else grid.mask
    weights = [_fused_edges(inside, guide, hint, beta, q, _TINY, backend) for q in grid.axes]
    return torch.stack(
        [grid.per_length(grid.per_length(w, q), q) for w, q in zip(weights, grid.axes, strict=True)]
    )


def _each(weights: Tensor | Sequence[Tensor]) -> list[Tensor | None]:
    return [*(weights.unbind() if isinstance(weights, Tensor) else weights), None, None][:3]


def conduct(u: Tensor, weights: Tensor | Sequence[Tensor], backend: str) -> Tensor:
    """div(w δu)."""
    return _fused_flow(u, *_each(weights), u.ndim - 2, backend)


def relax(u: Tensor, weights: Tensor, dt: Tensor, backend: str) -> Tensor:
    """About (I − Δt div(w δ))⁻¹ u, by sweeps whose product is symmetric and positive definite."""
    return _fused_relax(u, *_each(weights), dt, u.ndim - 2, backend)
