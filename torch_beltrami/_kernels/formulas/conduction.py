"""Linear diffusion under given weights, and the weights that a guide gives."""

from typing import Any

from torch import Tensor

from ..compiler.plan import Call
from ..compiler.terms import Term, add, cut, difference, divergence, face_sum, sqrt, sweep, total
from .faces import Faces
from .splitting import axes_of


def _edges(
    inside: Term,
    guide: Term,
    hint: Term | None,
    beta: Term,
    numbers: list[Term],
    backward: bool,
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


def _conduct(u: Term, *args: Any) -> Term:
    weights = zip(axes_of(args[-1]), args, strict=False)
    return add(divergence(w * difference(u, axis), axis) for axis, w in weights)


def conduct(*args: Any) -> Call:
    """(u, a tensor or None for each of three axes, ndim)."""
    return Call(_conduct, args[:4], (), [], (args[4],))


def _relax(u: Term, *args: Any) -> Term:
    *weights, dt, (half, whole), _, ndim = args
    *outer, inner = axes_of(ndim)
    for axis in (*outer, inner, *reversed(outer)):
        u = sweep(u, axis, weights[-axis - 1], dt, whole if axis == inner else half, on_faces=True)
    return u


def relax(*args: Any) -> Call:
    """(u, a tensor or None for each of three axes, dt, ndim)."""
    return Call(_relax, args[:4], args[4:5], [0.5, 1.0], (args[5],))
