"""Reverse-mode differentiation of formulas."""

from collections.abc import Sequence
from functools import cache

from .terms import (
    ONE,
    ZERO,
    Term,
    blur,
    difference,
    divergence,
    face_sum,
    is_stored,
    make,
    maximum,
    move,
    over_image,
    sample_sum,
    stored,
    sweep,
    total,
    where,
)

_MOST_TENSORS = 16


def in_order(roots: Sequence[Term]) -> list[Term]:
    """Every term after its arguments."""
    seen: dict[Term, None] = {}

    def visit(x: Term) -> None:
        if x not in seen:
            for argument in x.args:
                visit(argument)
            seen[x] = None

    for root in roots:
        visit(root)
    return list(seen)


def gradients(result: Term, grad: Term, fields: Sequence[Term], keep: bool) -> list[Term]:
    """Those of fields that are uniform are still to be summed over the samples.

    Without `keep`, the weights of a sweep are computed again, where they would be read.
    """
    sums, order = {result: grad}, in_order([result])
    varying = set(fields)
    for x in order:
        if varying.intersection(x.args):
            varying.add(x)
    for x in reversed(order):
        if x not in sums or not x.args:
            continue
        parts = _pull_back_sweep(x, sums[x], keep) if x.op == "sweep" else _pull_back(x, sums[x])
        for argument, part in zip(x.args, parts, strict=False):
            if argument in varying and part is not ZERO:
                if x.family and not argument.family and x.op != "sweep":  # That sums by itself.
                    part = total(part, x.family)
                sums[argument] = _added(sums.get(argument, ZERO), part, argument)
    return [sums.get(x, ZERO) for x in fields]


def _added(so_far: Term, part: Term, to: Term) -> Term:
    """A sum of many parts is stored on the way, so that no pass reads too many tensors."""
    is_long = not to.family and len(_tensors(so_far)) >= _MOST_TENSORS
    return (stored(so_far) if is_long else so_far) + part


@cache
def _tensors(x: Term) -> frozenset[Term]:
    """Those of several samples that it reads."""
    if is_stored(x):
        return frozenset(() if x.uniform else [x])
    return frozenset().union(*map(_tensors, x.args))


def _pull_back(x: Term, g: Term) -> Sequence[Term]:
    """The share of the gradient `g` of `x` that goes to each of its arguments."""
    a, b = (*x.args, ZERO)[:2]
    match x.op:
        case "add":
            return g, g
        case "sub":
            return g, -g
        case "mul":
            return g * b, g * a
        case "div":  # Always of one.
            return ZERO, -(g * x * x)
        case "sqrt":
            return [g * (0.5 / x)]
        case "exp":
            return [g * x]
        case "log":
            return [g / a]
        case "where":
            return ZERO, where(a, g, 0), where(a, 0, g)
        case "total" | "nonzero":
            return [g]
        case "sum":  # The gradient of what is uniform is still to be summed.
            return [over_image(g)]
        case "least":
            chosen = where(x < a, 0, 1)
            return [chosen * (g / total(chosen))]
        case "move":
            return [move(g, x.options[0], -x.options[1])]
        case "cut":
            return [stored(g) if x.options[1] else g]
        case "blur":
            return [blur(g, x.options[0], x.args[1:])]
        case "finish":
            return [g * x.options[0]] * 2
    assert x.op == "less", x.op
    return []


def _pull_back_sweep(x: Term, g: Term, keep: bool) -> Sequence[Term]:
    """L is symmetric, so S = (I − aL)⁻¹ has aSᵀ = Sa: the adjoint is the same sweep again."""
    (_, weights, gain, factor), (axis, on_faces) = x.args, x.options
    scaled = sweep(g * gain, axis, weights, gain, factor, on_faces)
    to_rhs, slope = scaled / gain, difference(x, axis)
    to_faces = -(total(difference(scaled, axis) * slope) * factor)
    weights = weights.args[0] if not keep and weights.op == "cut" else weights
    flow = divergence((weights if on_faces else face_sum(weights, axis)) * slope, axis)
    to_gain = ZERO if gain is ONE else total(scaled * flow) * factor / gain
    return to_rhs, to_faces if on_faces else sample_sum(to_faces, axis), to_gain


def with_least_steps(result: Term, least: float) -> Term:
    """The formula with the time steps raised to `least`, and their gradients left as they are."""
    new: dict[Term, Term] = {}
    for x in in_order([result]):
        new[x] = make(x.op, *(new[a] for a in x.args), options=x.options)
        if x.op == "nonzero":
            new[x] = make("nonzero", x.args[0], maximum(x.args[0], least))
    return new[result]
