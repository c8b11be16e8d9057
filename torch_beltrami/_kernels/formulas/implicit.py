"""A few iterations towards backward Euler, as `rules.implicit` defines them."""

from collections.abc import Callable, Sequence

from ..compiler.terms import ZERO, Term, cut, over_image, stored, where
from ..settings import ITERATIONS
from .splitting import in_turn


def backward_euler(
    u: Term,
    force: Term,
    gain: Term,
    flow: Callable[[Term], Term],
    solve: Callable[..., Term],
    axes: Sequence[int],
    least: Term,
) -> Term:
    """u + x for x/gain − flow(x) = force. `solve` takes an image, an axis, and whether to halve."""

    def kept(x: Term) -> Term:
        return cut(x, value=True, gradient=True)

    def ratio(top: Term, bottom: Term) -> Term:
        return where(least < bottom, top, 0) / where(least < bottom, bottom, 1)

    first, *others = axes
    x, residual, direction, last = ZERO, force, ZERO, ZERO
    for i in range(1 + ITERATIONS):
        smoothed = gain * residual
        for axis in (*reversed(others), first, *others):
            smoothed = solve(smoothed, axis, axis != first)
        smoothed = smoothed if i else in_turn(solve, u, axes) - u
        size = over_image(stored(residual) * smoothed)
        direction = kept(smoothed + ratio(size, last) * direction if i > 1 else smoothed)
        change = direction / gain - flow(direction)
        step, last = ratio(size, over_image(direction * change)), size
        x += step * direction
        residual = cut(stored(residual) - step * kept(change), gradient=True)
    return u + x
