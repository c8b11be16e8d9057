"""Finite differences on planes with ghost samples, along any direction."""

from ..jit import inline
from ..simd import Planes, Vector, plane

Direction = tuple[int, int]
"""The rows and columns from a sample to the next."""

Pair = tuple[Vector, Vector]
"""What lies before a sample, and what after."""

Stencil = tuple[Pair, Pair, Pair, Pair]
"""The weights of a sample's faces along X and Y, and the mixed ones beside it along X and Y."""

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
def along(w: Planes, u: Planes, y: int, x: int, d: Direction) -> Vector:
    """Lₗu."""
    return flow(face_weights(w, y, x, d), u, y, x, d)


@inline
def stencil(w: Planes, y: int, x: int) -> Stencil:
    """From three planes of weights: along the rows, along the columns and mixed."""
    wm = plane(w, 2)
    across, down = face_weights(w, y, x, X), face_weights(plane(w, 1), y, x, Y)
    return across, down, beside(wm, y, x, X), beside(wm, y, x, Y)


@inline
def mixed(w: Stencil, u: Planes, y: int, x: int) -> Vector:
    """Both mixed terms. The four corners' weights sum to zero, so one corner is taken as zero."""
    (west, east), (north, south), first = w[2], w[3], u[y - 1, x - 1]
    result = (east + south) * (u[y + 1, x + 1] - first) - (east + north) * (u[y - 1, x + 1] - first)
    return result - (west + south) * (u[y + 1, x - 1] - first)


@inline
def diffusion(w: Stencil, u: Planes, y: int, x: int) -> Vector:
    """Lu."""
    return flow(w[0], u, y, x, X) + flow(w[1], u, y, x, Y) + mixed(w, u, y, x)


@inline
def face(a: Planes, b: Planes, y: int, x: int, d: Direction) -> Vector:
    """δa δb on the face after a sample."""
    return changes(a, y, x, d)[1] * changes(b, y, x, d)[1]


@inline
def slope(z: Planes, y: int, x: int, d: Direction, central: bool) -> tuple[Vector, Vector]:
    """Twice the central difference, and twice the square that the metric's diagonal takes."""
    before, after = changes(z, y, x, d)
    twice = after - before
    return twice, 0.5 * twice * twice if central else before * before + after * after
