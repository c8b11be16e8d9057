"""A step of the Beltrami flow, on one to three axes."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import (
    ZERO,
    Term,
    add,
    cut,
    divergence,
    face_sum,
    finish,
    inside,
    least,
    maximum,
    nonzero,
    sample_sum,
    sqrt,
    stored,
    total,
    where,
)
from ..settings import SCHEMES, least_dt, least_square, pivot_floor
from .faces import Faces
from .implicit import backward_euler
from .splitting import averaged, axes_of, in_turn

Matrix = dict[tuple[int, int], Term]


def _metric(z: Term, beta: Term, steps: Sequence[Term], stencil: str, grid: Faces) -> Matrix:
    """`steps` holds 1/h for each axis."""
    axes, g = axes_of(len(steps)), {}
    faces = {q: grid.difference(z, q) for q in axes}
    central = {q: sample_sum(faces[q], q) for q in axes}
    for q in axes:
        square = (
            central[q] * central[q] if stencil == "central" else sample_sum(faces[q] * faces[q], q)
        )
        scale = beta * beta * (steps[q] * steps[q] * (0.25 if stencil == "central" else 0.5))
        g[q, q] = 1 + scale * cut(total(square), gradient=True)
    for q, r in combinations(axes, 2):
        scale = beta * beta * (steps[q] * steps[r] * 0.25)
        g[q, r] = g[r, q] = scale * cut(total(central[q] * central[r]), gradient=True)
    return g


def _invert(g: Matrix, axes: Sequence[int], floor: Term) -> tuple[Term, Matrix]:
    """√g and D = √g G⁻¹, by the elimination that defines them."""
    work, roots = dict(g), []
    for p in axes:
        pivot = work[p, p] if p == axes[0] else maximum(work[p, p], floor * g[p, p])
        roots.append(sqrt(pivot))
        others = [q for q in axes if q != p]
        slope = {q: work[q, p] / pivot for q in others}
        for i, q in enumerate(others):
            for r in others[i:]:
                work[q, r] = work[r, q] = work[q, r] - slope[q] * work[p, r]
        for q in others:
            work[q, p] = work[p, q] = slope[q]
        work[p, p] = -(1 / pivot)
    volume = math.prod(roots[1:], start=roots[0])
    return volume, {key: -volume * entry for key, entry in work.items()}


def _theta(d: Matrix, axes: Sequence[int]) -> Term:
    a, b, c = (d[q, r] / d[q, q] * (d[q, r] / d[r, r]) for q, r in combinations(axes, 2))
    coupling = a * b + b * c + c * a
    return 0.5 + where(coupling < 0.5, coupling, 0.5) / 3


def _fidelity(error: Term, lam: Term, eps: Term | None) -> tuple[Term, Term]:
    """The fidelity's force, and the bound on its slope."""
    if eps is None:
        return 2 * lam * error, 2 * lam
    return lam * error / sqrt(error * error + eps), lam / sqrt(least(error * error) + eps)


def _formula(
    u: Term,
    target: Term | None,
    guide: Term | None,
    beta: Term,
    lam: Term,
    dt: Term,
    mask: Term | None,
    numbers: list[Term],
    keep: bool,
    scheme: str,
    stencil: str,
    robust: bool,
    ndim: int,
) -> Term:
    (factors, steps), (floor, eps, *rest) = (
        (numbers[:ndim], numbers[ndim : 2 * ndim]),
        numbers[2 * ndim :],
    )
    axes, grid = axes_of(ndim), Faces(mask)
    dt = dt + where(ZERO < dt, 0, rest[0]) if scheme == "implicit" else nonzero(dt)
    metric = _metric(u if guide is None else guide, beta, steps, stencil, grid)
    volume, d = _invert(metric, axes, floor)
    force, slope = _fidelity(ZERO if target is None else target - u, lam, eps if robust else None)
    gain = dt / (volume if scheme == "explicit" else volume + slope * dt)
    implicit = gain * _theta(d, axes) if ndim == 3 and scheme == "douglas" else gain
    # With one channel, three mixed fluxes take fewer loads than the six products that they sum.
    grey_volume = ndim == 3 and not u.family
    # On two axes it is cheaper to find the neighbours' metric again than to write and read it.
    if keep or ndim == 3 or scheme in ("lod", "aos", "implicit"):
        d = {(q, r): x if grey_volume and q != r else stored(x) for (q, r), x in d.items()}
        gain, implicit = stored(gain), stored(implicit)

    def along(x: Term, q: int) -> Term:
        return divergence(face_sum(d[q, q], q) * grid.difference(x, q), q) * (
            0.5 * steps[q] * steps[q]
        )

    def solve(rhs: Term, q: int, half: bool = False) -> Term:
        return grid.sweep(rhs, q, d[q, q], implicit, (rest if half else factors)[q])

    def with_mixed(result: Term, x: Term) -> Term:
        slopes = {r: cut(sample_sum(grid.difference(x, r), r), gradient=grey_volume) for r in axes}
        for q in axes:
            mixed = add(d[q, r] * slopes[r] * steps[r] for r in axes if r != q)
            flux = grid.closed(face_sum(cut(mixed, value=grey_volume), q), q)
            result += divergence(where(inside(q, 1), flux, 0), q) * (0.25 * steps[q])
        return result

    def flow(x: Term, force: Term = ZERO) -> Term:
        return cut(with_mixed(force, x) + add(along(x, q) for q in axes), gradient=True)

    if scheme == "implicit":
        return backward_euler(u, flow(u, force), gain, flow, solve, axes, rest[1])
    if scheme in ("lod", "aos"):
        ahead = cut(u + stored(0.5 * dt / volume) * along(u, -2), value=True, gradient=True)
        rhs = u + gain * cut(
            with_mixed(force, u) + 0.5 * (along(u, -2) + along(ahead, -1)), gradient=True
        )
        return (in_turn if scheme == "lod" else averaged)(solve, rhs, axes)
    change = gain * flow(u, force)
    return u + change if scheme == "explicit" else finish(u, in_turn(solve, change, axes))


def step(
    u: Tensor, spacing: Sequence[float], scheme: str, stencil: str, eps: float, **_: Any
) -> Call | None:
    if scheme not in (*SCHEMES, "implicit"):
        return None
    theta = 1.0 if (scheme == "aos" and len(spacing) == 2) or len(spacing) == 3 else 0.5
    factors = [0.5 * theta / h**2 for h in spacing]
    numbers = [*factors, *(1 / h for h in spacing), pivot_floor(u.dtype), eps]
    if scheme == "implicit":
        numbers[: len(spacing)] = whole = [0.5 / h**2 for h in spacing]
        numbers += [least_dt(u.dtype), least_square(u.dtype), *(x / 2 for x in whole)]
    # Along one axis, the three splittings are Crank–Nicolson's.
    scheme = "douglas" if len(spacing) == 1 and scheme in ("lod", "aos") else scheme
    return Call(_formula, numbers, (scheme, stencil, eps > 0, len(spacing)))
