"""The Beltrami flow: u_t = [div(√g G⁻¹ ∇u) + 2λ(F − u)]/√g."""

import math
from itertools import combinations

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import beltrami as formula
from .._kernels.pytorch.declaration import Guide, Image, Length, Rate, Time
from .._kernels.pytorch.fused import fused_by
from .._kernels.settings import pivot_floor
from .._schemes.operator import Operator
from .._schemes.rules import BELTRAMI_SCHEMES
from .fidelity import charbonnier

STENCILS = ("one_sided", "central")

Matrix = dict[tuple[int, int], Tensor]
"""A symmetric matrix at every sample, indexed by pairs of axes."""


def structure(z: Tensor, beta: Tensor, grid: Grid, stencil: str) -> Matrix:
    """β² Σₐ ∇zₐ ∇zₐᵀ."""
    faces = {axis: grid.difference(z, axis) for axis in grid.axes}
    central = {axis: grid.sample_mean(faces[axis], axis) for axis in grid.axes}
    t = {}
    for q in grid.axes:
        square = central[q] ** 2 if stencil == "central" else grid.sample_mean(faces[q] ** 2, q)
        t[q, q] = beta**2 * square.sum(1, keepdim=True)
    for q, r in combinations(grid.axes, 2):
        t[q, r] = t[r, q] = beta**2 * (central[q] * central[r]).sum(1, keepdim=True)
    return t


def metric(z: Tensor, beta: Tensor, grid: Grid, stencil: str) -> Matrix:
    """G = I + β² Σₐ ∇zₐ ∇zₐᵀ."""
    return {
        (q, r): 1 + x if q == r else x for (q, r), x in structure(z, beta, grid, stencil).items()
    }


def invert(g: Matrix, axes: tuple[int, ...]) -> tuple[Tensor, Matrix]:
    """√det G and G⁻¹, by Gauss–Jordan elimination.

    On a steep ramp the determinant's formula overflows or cancels in float32. Pivots do not
    overflow, and with a floor at their rounding error G⁻¹ stays positive definite.
    """
    work, roots = dict(g), []
    for p in axes:
        pivot = torch.maximum(work[p, p], pivot_floor(g[p, p].dtype) * g[p, p])
        roots.append(pivot.sqrt())
        others = [q for q in axes if q != p]
        slope = {q: work[q, p] / pivot for q in others}
        for i, q in enumerate(others):
            for r in others[i:]:
                work[q, r] = work[r, q] = work[q, r] - slope[q] * work[p, r]
        for q in others:
            work[q, p] = work[p, q] = slope[q]
        work[p, p] = -1 / pivot
    return math.prod(roots[1:], start=roots[0]), {key: -value for key, value in work.items()}


def douglas_theta(d: Matrix, axes: tuple[int, ...]) -> Tensor | float:
    """A θ for which the Douglas step is stable at any Δt, by von Neumann's analysis.

    Two coupled axes need ½, and three need up to ⅔. θ rises only where the mixed terms do tie
    all three together, so a volume that is constant along one axis moves as its slices would.
    """
    if len(axes) < 3:
        return 0.5
    a, b, c = (d[q, r] / d[q, q] * (d[q, r] / d[r, r]) for q, r in combinations(axes, 2))
    return 0.5 + (a * b + b * c + c * a).clamp(max=0.5) / 3


def beltrami_operator(
    z: Tensor,
    target: Tensor | None,
    beta: Tensor,
    lam: Tensor,
    grid: Grid,
    stencil: str,
    backend: str,
) -> Operator:
    """The operator under the metric of `z`. Without a target, `lam` is zero."""
    volume, inverse = invert(metric(z, beta, grid, stencil), grid.axes)
    d = {(q, r): volume * entry for (q, r), entry in inverse.items() if q >= r}
    return Operator(
        grid,
        conductance={axis: grid.face_mean(d[axis, axis], axis) for axis in grid.axes},
        backend=backend,
        shear={(q, r): d[max(q, r), min(q, r)] for q in grid.axes for r in grid.axes if q != r},
        volume=volume,
        rate=2 * lam / volume,
        target=target,
        theta=douglas_theta(d, grid.axes),
    )


@fused_by(formula.step, flops=25)
def beltrami_step(
    u: Image,
    target: Image | None,
    guide: Guide | None,
    beta: Length,
    lam: Rate,
    dt: Time,
    grid: Grid,
    backend: str,
    scheme: str,
    stencil: str,
    eps: float,
) -> Image:
    """With an `eps` above zero, the fidelity is Charbonnier's."""
    if eps and target is not None:
        target, weight = charbonnier(u, target, eps)
        lam = lam * weight
    op = beltrami_operator(u if guide is None else guide, target, beta, lam, grid, stencil, backend)
    return BELTRAMI_SCHEMES[scheme](op, u, dt)
