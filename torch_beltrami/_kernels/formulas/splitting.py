"""The two ways to combine a sweep along each axis."""

from collections.abc import Callable, Sequence

from ..compiler.terms import Term, finish

Solve = Callable[[Term, int], Term]


def axes_of(ndim: int) -> range:
    """The width first."""
    return range(-1, -ndim - 1, -1)


def in_turn(solve: Solve, rhs: Term, axes: Sequence[int]) -> Term:
    for axis in axes:
        rhs = solve(rhs, axis)
    return rhs


def averaged(solve: Solve, rhs: Term, axes: Sequence[int]) -> Term:
    result = solve(rhs, axes[0])
    for axis in axes[1:]:
        result = finish(result, solve(rhs, axis), 1 / len(axes) if axis == axes[-1] else 1.0)
    return result
