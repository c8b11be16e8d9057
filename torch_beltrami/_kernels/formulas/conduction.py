"""Linear diffusion under given weights, and the weights that a guide gives."""

from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import (
    Term,
    add,
    cut,
    difference,
    divergence,
    face_sum,
    inside,
    sqrt,
    sweep,
    total,
    where,
)
from .faces import Faces
from .splitting import axes_of


def _edges(
    guide: Term, hint: Any, beta: Term, mask: Any, numbers: Any, keep: bool, axis: int
) -> Term:
    def squares(x: Term) -> Term:
        slope = difference(x, axis)
        return cut(total(slope * slope), gradient=True)

    sharpness = 0.5 * cut(face_sum(beta, axis), gradient=not beta.uniform)
    edge = sharpness * sharpness * squares(guide)
    x = 1 + (edge if hint is None else edge * (1 + sqrt(squares(hint) + numbers[0])))
    weight = where(inside(axis, 1), 1 / (x * sqrt(sqrt(x))), 0)
    return Faces(mask).closed(weight, axis)


def edges(axis: int, tiny: float, **_: Any) -> Call:
    return Call(_edges, [tiny], (axis,))


def _conduct(u: Term, *arguments: Any) -> Term:
    *weights, mask, _, _, ndim = arguments
    pairs = zip(axes_of(ndim), weights, strict=False)
    return add(divergence(w * Faces(mask).difference(u, axis), axis) for axis, w in pairs)


def conduct(u: Tensor, **_: Any) -> Call:
    return Call(_conduct, [], (u.ndim - 2,))


def _relax(u: Term, *arguments: Any) -> Term:
    *weights, dt, mask, (half, whole), _, ndim = arguments
    *outer, inner = axes_of(ndim)
    for axis in (*outer, inner, *reversed(outer)):
        faces = Faces(mask).closed(weights[-axis - 1], axis)
        u = sweep(u, axis, faces, dt, whole if axis == inner else half, on_faces=True)
    return u


def relax(u: Tensor, **_: Any) -> Call:
    return Call(_relax, [0.5, 1.0], (u.ndim - 2,))
