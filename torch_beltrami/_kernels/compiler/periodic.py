"""Formulas are written for reflecting borders. This turns one into that for periodic axes."""

from collections.abc import Collection, Sequence

from .adjoint import in_order
from .terms import FIRST, LAST, ONE, WRAPPED, Term, cut, inside, make, maximum, stored, sweep, where


def _ends(x: Term, axis: int) -> tuple[Term, Term]:
    """The values at the first and the last sample of each line."""
    x = x.args[0] if x.op == "nonzero" and len(x.args) == 1 else x
    first, last = (make("end", stored(x), options=(axis, end)) for end in (FIRST, LAST))
    return (x, x) if x.uniform else (first, last)


def _ring(plain: Term, eps: float) -> Term:
    """A sweep with the face between its ends open, by the formula of Sherman and Morrison.

    That face, of weight w, adds w · gain · v vᵀ to the matrix, where v is 1 and −1 at the ends.
    """
    (_, weights, gain, factor), (axis, on_faces) = plain.args, plain.options
    v = where(inside(axis, -1), 0, 1) - where(inside(axis, 1), 0, 1)
    z = sweep(gain * v, axis, weights, gain, factor, on_faces)
    (y0, y1), (z0, z1), (w0, w1), (g0, g1) = (_ends(x, axis) for x in (plain, z, weights, gain))
    w = factor * (w1 if on_faces else w0 + w1)
    # Couplings beyond 1/ε hold the ends no closer together, and would amplify rounding.
    w = w / maximum(eps * w * (g0 + g1), 1)
    return plain - (y0 - y1) * (z * w / (1 + w * (z0 - z1)))


def wrapped(roots: Sequence[Term], axes: Collection[int], eps: float = 0.0) -> list[Term]:
    """With those axes periodic. Sweeps need the `eps` of the working type."""
    new: dict[Term, Term] = {}
    for x in in_order(roots):
        args, wraps = [new[a] for a in x.args], bool(x.options) and x.options[0] in axes
        match x.op:
            case "inside" if wraps:
                new[x] = ONE
            case "move" if wraps:
                new[x] = make("wrap", *args, options=x.options)
            case "blur" if wraps:
                new[x] = make("blur", *args, options=(x.options[0], WRAPPED))
            case "sweep" if wraps:
                new[x] = stored(_ring(make("sweep", *args, options=x.options), eps))
            case "finish" if args[1].op == "cut":
                new[x] = stored((args[0] + args[1].args[0]) * x.options[0])
            case "cut":
                new[x] = cut(args[0], value=x.options[0], gradient=x.options[1])
            case "where":
                new[x] = where(*args)
            case _:
                new[x] = make(x.op, *args, options=x.options)
    return [new[x].args[0] if new[x].op == "cut" else new[x] for x in roots]
