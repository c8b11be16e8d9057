"""A step of `Propagate`."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import ONE, Term, cut, difference, face_sum, sweep, total
from .faces import Faces
from .splitting import axes_of, in_turn


def _formula(
    u: Term,
    guide: Term | None,
    beta: Term,
    dt: Term,
    mask: Term | None,
    numbers: list[Term],
    keep: bool,
    power: int,
    ndim: int,
) -> Term:
    factors, scales = numbers[:ndim], numbers[ndim:]

    def on_faces(x: Term, axis: int) -> Term:
        return cut(face_sum(x, axis), gradient=not x.uniform and guide is not None)

    def solve(rhs: Term, axis: int) -> Term:
        weights = on_faces(dt, axis)
        if guide is not None:
            slope, sharpness = difference(guide, axis), on_faces(beta, axis)
            square = cut(total(slope * slope), gradient=True)
            weights = math.prod(
                [1 / (1 + sharpness * sharpness * scales[axis] * square)] * power, start=weights
            )
        return sweep(
            rhs, axis, Faces(mask).closed(weights, axis), ONE, factors[axis], on_faces=True
        )

    return in_turn(solve, u, axes_of(ndim))


def step(guide: Tensor | None, spacing: Sequence[float], power: int, **_: Any) -> Call:
    channels = 1 if guide is None else guide.shape[1]
    numbers = [0.5 / h**2 for h in spacing] + [0.25 / (channels * h**2) for h in spacing]
    return Call(_formula, numbers, (power, len(spacing)))
