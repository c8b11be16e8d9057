"""A step of nonlinear diffusion, by AOS or LOD."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import (
    Term,
    add,
    blur,
    cut,
    exp,
    maximum,
    nonzero,
    sample_sum,
    sqrt,
    stored,
    total,
    where,
)
from .faces import Faces
from .splitting import averaged, axes_of, in_turn

_WIDEST = 40  # A longer blur would take longer to compile than to run.


def _weickert(s: Term) -> Term:
    inverse = 1 / maximum(s, 0.5)
    x = 3.315 * (inverse * inverse) * (inverse * inverse)
    series = 1 - x / 8
    for n in range(7, 1, -1):  # 1 − exp(−x) would cancel.
        series = 1 - x / n * series
    return where(x < 0.04, x * series, 1 - exp(-x))


def _you(s: Term) -> Term:
    ratio = sqrt(maximum(s, 1))
    return (1 + 0.5 / sqrt(10 * ratio + 1)) / (ratio * (1 + 0.5 / math.sqrt(11)))


_DIFFUSIVITIES: dict[str, Callable[[Term], Term]] = {
    "weickert": _weickert,
    "perona_malik": lambda s: 1 / (1 + s),
    "exponential": lambda s: exp(-s),
    "charbonnier": lambda s: 1 / sqrt(1 + s),
    "you": _you,
}


def _formula(
    u: Term,
    guide: Term | None,
    contrast: Term,
    dt: Term,
    at_edges: Term | None,
    mask: Term | None,
    numbers: list[Term],
    keep: bool,
    scheme: str,
    diffusivity: str,
    radii: tuple[int, ...],
) -> Term:
    ndim, z = len(radii), u if guide is None else guide
    axes = axes_of(ndim)
    factors = numbers[:ndim]
    scales = numbers[ndim : 2 * ndim]
    taps = numbers[2 * ndim :]
    for axis in axes if any(radii) else ():
        z, taps = blur(z, axis, taps[: radii[axis] + 1]), taps[radii[axis] + 1 :]
    z = stored(z)
    slopes = {axis: sample_sum(Faces(mask).difference(z, axis), axis) for axis in axes}
    square = total(add(slope * slope * scales[axis] for axis, slope in slopes.items()))
    s = cut(square, gradient=True) / (contrast * contrast)
    g = _DIFFUSIVITIES[diffusivity](s)
    g = g if at_edges is None else where(s < 1, g, g * at_edges)

    def solve(rhs: Term, axis: int) -> Term:
        return Faces(mask).sweep(rhs, axis, g, nonzero(dt), factors[axis])

    return (averaged if scheme == "aos" else in_turn)(solve, u, axes)


def step(
    mask: Tensor | None,
    spacing: Sequence[float],
    scheme: str,
    diffusivity: str,
    presmooth: float,
    radii: Sequence[int],
    **_: Any,
) -> Call | None:
    if max(radii) > (_WIDEST if mask is None else 0):  # A blur is mirrored at the frame alone.
        return None
    share = len(spacing) if scheme == "aos" else 1
    numbers = [0.5 * share / h**2 for h in spacing] + [0.25 / h**2 for h in spacing]
    for axis in axes_of(len(spacing)) if presmooth else ():
        taps = [
            math.exp(-0.5 * (i * spacing[axis] / presmooth) ** 2) for i in range(radii[axis] + 1)
        ]
        numbers += [tap / (2 * sum(taps) - 1) for tap in taps]
    return Call(_formula, numbers, (scheme, diffusivity, tuple(radii)))
