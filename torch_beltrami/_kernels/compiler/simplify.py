"""Less arithmetic for each channel, where a load beyond the border gives the nearest sample.

A difference across an outer face is then zero by itself. What is linear in a channel's differences
becomes their weighted sum, and the weights, with their tests for the border, are found once for all
channels. Both rest on 0 · x = 0. Where x is not finite that is false, but such an x comes from a
neighbouring sample that spoils the result anyway.
"""

from functools import cache

from .terms import MIRRORED, ONE, ZERO, Term, inside, make


def _is_difference(x: Term) -> bool:
    """Of two samples of one tensor. It stays whole, so that a constant image gives exactly zero."""
    loads = [a.options for a in x.args if a.op == "load" and MIRRORED not in a.options.borders]
    return x.op == "sub" and len(loads) == 2 and loads[0].source is loads[1].source


@cache
def _vanishes(x: Term) -> frozenset[Term]:
    """The tests for the border that leave `x` zero if they fail."""
    if _is_difference(x):
        ends = zip(range(-3, 0), *(a.options.offset for a in x.args), strict=True)
        moves = [(axis, min(a, b), max(a, b)) for axis, a, b in ends if a != b]
        faces = [inside(axis, b if b > 0 else a) for axis, a, b in moves if b == a + 1]
        return frozenset(faces if len(moves) == 1 else ())
    match x.op, x.args:
        case "add" | "sub", (a, b):
            return _vanishes(b) if a is ZERO else _vanishes(a) & _vanishes(b)
        case "mul", (a, b):
            return _vanishes(a) | _vanishes(b)
        case "where", (test, a, b) if b is ZERO:
            return _vanishes(a) | {test}
    return frozenset()


def _within(test: Term, x: Term) -> Term:
    return x if test in _vanishes(x) else make("where", test, x, ZERO)


def _assuming(test: Term, x: Term) -> Term:
    """Without the same test among the addends of `x`."""
    if x.op == "where" and x.args[0] is test:
        return _assuming(test, x.args[1])
    return make(x.op, *(_assuming(test, a) for a in x.args)) if x.op in ("add", "sub") else x


def _sum(op: str, a: Term, b: Term) -> Term:
    """Signs and common factors move outwards. The adjoint of a divergence is then a difference."""
    if b.op == "sub" and b.args[0] is ZERO:
        return _sum("add" if op == "sub" else "sub", a, b.args[1])
    if a.op == b.op == "mul" and a.args[1] is b.args[1] and a.args[1].uniform:
        return _sum(op, a.args[0], b.args[0]) * a.args[1]
    if op == "add" and _is_difference(a) and _is_difference(b):
        for first, second in (a, b), (b, a):
            if first.args[1] is second.args[0]:
                return make("sub", first.args[0], second.args[1])
    return b if a is ZERO and op == "add" else make(op, a, b)


@cache
def _pruned(x: Term) -> Term:
    """Without the tests for the border that change nothing."""
    if x.op == "where" and x.args[0].op == "inside" and x.args[2] is ZERO:
        return _within(x.args[0], _pruned(_assuming(*x.args[:2])))
    args = [_pruned(argument) for argument in x.args]
    return _sum(x.op, *args) if x.op in ("add", "sub") else make(x.op, *args, options=x.options)


@cache
def _weights(x: Term) -> dict[Term, Term]:
    """`x` as a sum of terms that vary with the channel, each with a weight that does not."""
    if x is ZERO:
        return {}
    if _is_difference(x) and x.args[0].options.offset < x.args[1].options.offset:
        return {make("sub", *x.args[::-1]): -ONE}
    match x.op if x.family and not _is_difference(x) else None, x.args:
        case "add" | "sub", (a, b):
            found = dict(_weights(a))
            for part, weight in _weights(b).items():
                found[part] = _sum(x.op, found.get(part, ZERO), weight)
            return found
        case "mul", (a, b) if not (a.family and b.family):
            own, shared = (a, b) if a.family else (b, a)
            return {part: weight * shared for part, weight in _weights(own).items()}
        case "where", (test, a, b) if test.op == "inside" and b is ZERO:
            pairs = _weights(a).items()
            return {y: w if test in _vanishes(y) else _within(test, w) for y, w in pairs}
    return {x: ONE}


@cache
def _collected(x: Term) -> Term:
    weights = _weights(x)
    if list(weights.items()) in ([], [(x, ONE)]):
        return make(x.op, *map(_collected, x.args), options=x.options)
    result = ZERO
    for part, weight in weights.items():
        part, weight = _collected(part), _collected(weight)
        result = result - part if weight is -ONE else result + part * weight
    return result


def simplified(x: Term) -> Term:
    """The same value as `x`, which is in terms of loads."""
    return _collected(_pruned(x))
