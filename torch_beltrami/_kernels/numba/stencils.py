"""Finite differences on planes with ghost samples, along any direction."""

from .jit import inline
from .simd import Planes, Vector

Direction = tuple[int, int]
"""The rows and columns from a sample to the next. Slices of a volume lie below each other."""

X, Y = (0, 1), (1, 0)


@inline
def changes(u: Planes, y: int, x: int, d: Direction) -> tuple[Vector, Vector]:
    """The neighbours before and after, less the sample itself."""
    here = u[y, x]
    return u[y - d[0], x - d[1]] - here, u[y + d[0], x + d[1]] - here


@inline
def spread(u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Twice the central difference."""
    return u[y + d[0], x + d[1]] - u[y - d[0], x - d[1]]


@inline
def along(w: Planes, u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Lₗu. A face's weight is the sum of those of its two samples."""
    before, after = changes(u, y, x, d)
    own = w[y, x]
    return (own + w[y - d[0], x - d[1]]) * before + (own + w[y + d[0], x + d[1]]) * after


@inline
def mixed(w: Planes, u: Planes, y: int, x: int, d: Direction, e: Direction) -> Vector:
    """Both mixed terms of two directions."""
    total = w[y + d[0], x + d[1]] * spread(u, y + d[0], x + d[1], e)
    total -= w[y - d[0], x - d[1]] * spread(u, y - d[0], x - d[1], e)
    total += w[y + e[0], x + e[1]] * spread(u, y + e[0], x + e[1], d)
    return total - w[y - e[0], x - e[1]] * spread(u, y - e[0], x - e[1], d)


@inline
def faces(a: Planes, b: Planes, y: int, x: int, d: Direction) -> Vector:
    """δa δb, summed over the two faces beside a sample."""
    a_before, a_after = changes(a, y, x, d)
    b_before, b_after = changes(b, y, x, d)
    return a_before * b_before + a_after * b_after


@inline
def slope(z: Planes, y: int, x: int, d: Direction, central: bool) -> tuple[Vector, Vector]:
    """Twice the central difference, and twice the square that the metric's diagonal takes."""
    before, after = changes(z, y, x, d)
    twice = after - before
    return twice, 0.5 * twice * twice if central else before * before + after * after
