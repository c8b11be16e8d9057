"""Finite differences on planes with ghost samples, along any direction."""

from .jit import inline
from .simd import Planes, Vector

Direction = tuple[int, int]
"""The rows and columns from a sample to the next. Slices of a volume lie below each other."""

Pair = tuple[Vector, Vector]
"""What lies before a sample, and what after."""

X, Y = (0, 1), (1, 0)


@inline
def beside(w: Planes, y: int, x: int, d: Direction) -> Pair:
    return w[y - d[0], x - d[1]], w[y + d[0], x + d[1]]


@inline
def changes(u: Planes, y: int, x: int, d: Direction) -> Pair:
    """The neighbours before and after, less the sample itself."""
    here, (before, after) = u[y, x], beside(u, y, x, d)
    return before - here, after - here


@inline
def spread(u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Twice the central difference."""
    before, after = beside(u, y, x, d)
    return after - before


@inline
def face_weights(w: Planes, y: int, x: int, d: Direction) -> Pair:
    """A face's weight is the sum of those of its two samples."""
    own, (before, after) = w[y, x], beside(w, y, x, d)
    return own + before, own + after


@inline
def flow(weights: Pair, u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Lₗu, given the weights of the faces."""
    before, after = changes(u, y, x, d)
    return weights[0] * before + weights[1] * after


@inline
def shear(weights: Pair, u: Planes, y: int, x: int, d: Direction, e: Direction) -> Vector:
    """One mixed term, given the weights beside the sample along `d`."""
    before, after = spread(u, y - d[0], x - d[1], e), spread(u, y + d[0], x + d[1], e)
    return weights[1] * after - weights[0] * before


@inline
def along(w: Planes, u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Lₗu."""
    return flow(face_weights(w, y, x, d), u, y, x, d)


@inline
def mixed(w: Planes, u: Planes, y: int, x: int, d: Direction, e: Direction) -> Vector:
    """Both mixed terms of two directions."""
    return shear(beside(w, y, x, d), u, y, x, d, e) + shear(beside(w, y, x, e), u, y, x, e, d)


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
