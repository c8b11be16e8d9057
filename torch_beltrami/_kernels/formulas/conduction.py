"""Linear diffusion under given weights, and the weights that a guide gives."""

from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, cut, difference, divergence, face_sum, sqrt, sweep, total
from .faces import Faces
from .splitting import axes_of


def _edges(
    inside: Term,
    guide: Term,
    hint: Term | None,
    beta: Term,
    numbers: list[Term],
    keep: bool,
    axis: int,
) -> Term:
    def squares(x: Term) -> Term:
        slope = difference(x, axis)
        return cut(total(slope * slope), gradient=True)

    sharpness = 0.5 * cut(face_sum(beta, axis), gradient=not beta.uniform)
    edge = sharpness * sharpness * squares(guide)
    x = 1 + (edge if hint is None else edge * (1 + sqrt(squares(hint) + numbers[0])))
    return Faces(inside).closed(1 / (x * sqrt(sqrt(x))), axis)


def edge_weights(
    inside: Tensor, guide: Tensor, hint: Tensor | None, beta: Tensor, axis: int, tiny: float
) -> Call:
    return Call(_edges, (inside, guide, hint), (beta,), [tiny], (axis,))


def _conduct(
    u: Term, across: Term, down: Any, through: Any, numbers: list[Term], keep: bool, ndim: int
) -> Term:
    weights = zip(axes_of(ndim), (across, down, through), strict=False)
    return add(divergence(w * difference(u, axis), axis) for axis, w in weights)


def conduct(
    u: Tensor, across: Tensor, down: Tensor | None, through: Tensor | None, ndim: int
) -> Call:
    return Call(_conduct, (u, across, down, through), (), [], (ndim,))


def _relax(
    u: Term,
    across: Term,
    down: Any,
    through: Any,
    dt: Term,
    numbers: list[Term],
    keep: bool,
    ndim: int,
) -> Term:
    (half, whole), weights, (*outer, inner) = numbers, (across, down, through), axes_of(ndim)
    for axis in (*outer, inner, *reversed(outer)):
        u = sweep(u, axis, weights[-axis - 1], dt, whole if axis == inner else half, on_faces=True)
    return u


def relax(
    u: Tensor, across: Tensor, down: Tensor | None, through: Tensor | None, dt: Tensor, ndim: int
) -> Call:
    return Call(_relax, (u, across, down, through), (dt,), [0.5, 1.0], (ndim,))
