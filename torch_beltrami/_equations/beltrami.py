"""The Beltrami flow: u_t = [div(√g G⁻¹ ∇u) + 2λ(F − u)]/√g."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._grid import Grid, Spacing, face_mean, is_fixed, sample_mean
from .._kernels.formulas.faces import unmasked
from .._kernels.pytorch.fused import Fused
from .._kernels.settings import FUSED_SCHEMES, pivot_floor
from .._schemes.operator import Operator
from .._schemes.rules import BELTRAMI_SCHEMES
from .fidelity import charbonnier

STENCILS = ("one_sided", "central")

Matrix = dict[tuple[int, int], Tensor]
"""A symmetric matrix at every sample, indexed by pairs of axes."""


def metric(z: Tensor, beta: Tensor, grid: Grid, stencil: str) -> Matrix:
    """G = I + β² Σₐ ∇zₐ ∇zₐᵀ."""
    faces = {axis: grid.difference(z, axis) for axis in grid.axes}
    central = {axis: sample_mean(faces[axis], axis) for axis in grid.axes}
    g = {}
    for q in grid.axes:
        square = central[q] ** 2 if stencil == "central" else sample_mean(faces[q] ** 2, q)
        g[q, q] = 1 + beta**2 * square.sum(1, keepdim=True)
    for q, r in combinations(grid.axes, 2):
        g[q, r] = g[r, q] = beta**2 * (central[q] * central[r]).sum(1, keepdim=True)
    return g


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
        conductance={axis: face_mean(d[axis, axis], axis) for axis in grid.axes},
        backend=backend,
        shear={(q, r): d[max(q, r), min(q, r)] for q in grid.axes for r in grid.axes if q != r},
        volume=volume,
        rate=2 * lam / volume,
        target=target,
        theta=douglas_theta(d, grid.axes),
    )


def definition(
    u: Tensor,
    target: Tensor | None,
    guide: Tensor | None,
    beta: Tensor,
    lam: Tensor,
    dt: Tensor,
    mask: Tensor | None,
    scheme: str,
    stencil: str,
    spacing: Spacing,
    eps: float,
    backend: str,
) -> Tensor:
    """One step in plain PyTorch. All tensors are batched, of one dtype and with equal axes.

    With an `eps` above zero, the fidelity is Charbonnier's.
    """
    if eps and target is not None:
        target, weight = charbonnier(u, target, eps)
        lam = lam * weight
    z = u if guide is None else guide
    op = beltrami_operator(z, target, beta, lam, Grid(spacing, mask), stencil, backend)
    return BELTRAMI_SCHEMES[scheme](op, u, dt)


_unmasked = unmasked(definition)

# Exported programs name these operators, so their arguments stay as they are.
_TENSORS = "Tensor u, Tensor? target, Tensor? guide, Tensor beta, Tensor lam, Tensor dt"
_OPTIONS = "str scheme, str stencil, float[] spacing"
_fused = Fused("step", _TENSORS, _OPTIONS, lambda *x: _unmasked(*x[:-1], 0.0, x[-1]), flops=25)
_fused_robust = Fused("robust_step", _TENSORS, f"{_OPTIONS}, float eps", _unmasked, flops=28)
_fused_masked = Fused(
    "masked_step", f"{_TENSORS}, Tensor mask", f"{_OPTIONS}, float eps", definition, flops=28
)


class Method(NamedTuple):
    scheme: str
    stencil: str
    spacing: Spacing
    backend: str


def stepper(
    like: Sequence[Any],
    mask: Tensor | None,
    method: Method,
    eps: float,
    dtype: torch.dtype | None = None,
) -> Callable[..., Tensor]:
    """The fastest function from (u, target, guide, beta, lam, dt) to the next u.

    It serves tensors with the layouts and types of those in `like`. `dtype` is as for `Fused`.
    """
    scheme, stencil, spacing, backend = method
    if scheme not in FUSED_SCHEMES or not is_fixed(spacing):
        return lambda *tensors: definition(*tensors, mask, scheme, stencil, spacing, eps, backend)  # type: ignore[call-arg]
    if mask is not None:
        masked = _fused_masked.bound(*like, mask, scheme, stencil, spacing, eps, backend)
        return lambda *tensors: masked(*tensors, mask)
    if eps:
        return _fused_robust.bound(*like, scheme, stencil, spacing, eps, backend, dtype=dtype)
    return _fused.bound(*like, *method, dtype=dtype)
