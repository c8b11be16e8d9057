"""The language of formulas: a term has a value at every sample of every image.

Equal terms are one object, so what a formula says twice is computed once. Axes count from the
end, and whatever lives on faces is kept at the sample before the face.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

Value: TypeAlias = "Term | float"

_terms: dict[tuple[Any, ...], "Term"] = {}


class Field(NamedTuple):
    """The options of a term that stands for one of a formula's tensors."""

    place: int
    family: int
    uniform: bool
    cells: tuple[int, ...] = (0, 0, 0)
    """For z, y and x: zero if it has every sample. On a GPU it may also have `ONE_CELL`, or as many
    as entry k of the pass's `cells`, which count from one."""


ONE_CELL = -1
ANY, MIRRORED, WRAPPED, FIRST, LAST = range(5)
"""Along each axis, what a load gives beyond the border; or that it reads one end of the line."""


class Term:
    """`op` applied to `args`, which are terms, with the plain values `options`."""

    __slots__ = ("args", "family", "op", "options", "uniform")

    def __init__(self, op: str, args: tuple["Term", ...], options: Any) -> None:
        self.op, self.args, self.options = op, args, options
        self.family: int = max((x.family for x in args), default=0)
        """Tensors with equally many channels are a family. Those with one are family zero."""
        self.uniform: bool = op in POINTWISE and all(x.uniform for x in args)
        """Whether it is the same all over an image."""
        if op in ("field", "load"):
            self.family, self.uniform = self.options.family, self.options.uniform
        elif op == "sum":
            self.uniform = True
        elif op in REDUCTIONS:
            self.family = 0

    def __add__(self, other: Value) -> "Term":
        other = term(other)
        return self if other is ZERO else other if self is ZERO else make("add", self, other)

    def __sub__(self, other: Value) -> "Term":
        return self if term(other) is ZERO else make("sub", self, other)

    def __mul__(self, other: Value) -> "Term":
        other = term(other)
        if ZERO in (self, other):
            return ZERO
        if self.op == "mul" and self.args[1] is make("div", ONE, other):
            return self.args[0]  # The gain that one sweep's adjoint divides by, the next restores.
        return self if other is ONE else other if self is ONE else make("mul", self, other)

    def __truediv__(self, other: Value) -> "Term":
        """By the reciprocal, which several quotients and the gradients can share."""
        return self * (1 / other if not isinstance(other, Term) else other.reciprocal())

    def reciprocal(self) -> "Term":
        return ONE if self is ONE else make("div", ONE, self)

    def __rtruediv__(self, other: float) -> "Term":
        return term(other) / self

    def __rsub__(self, other: float) -> "Term":
        return term(other) - self

    def __neg__(self) -> "Term":
        return ZERO - self

    def __lt__(self, other: Value) -> "Term":
        return make("less", self, other)

    __radd__, __rmul__ = __add__, __mul__


POINTWISE = {"const", "number", "add", "sub", "mul", "div", "less", "where", "sqrt", "exp", "log"}
REDUCTIONS = {"total", "least"}


def make(op: str, *args: Value, options: tuple[Any, ...] = ()) -> Term:
    key = (op, tuple(map(term, args)), options)
    return _terms.get(key) or _terms.setdefault(key, Term(*key))


def term(value: Value) -> Term:
    return value if isinstance(value, Term) else make("const", options=(float(value),))


ZERO, ONE = term(0), term(1)


def add(terms: Iterable[Term]) -> Term:
    return sum(terms, ZERO)


def where(condition: Term, a: Value, b: Value) -> Term:
    if condition is ONE or term(a) is term(b):
        return term(a)
    return make("where", condition, a, b)


def maximum(a: Term, b: Value) -> Term:
    """NaN in `a` stays."""
    return where(a < b, b, a)


def absolute(x: Term) -> Term:
    """With no slope at zero, as in PyTorch."""
    return x * where(x < 0, -1, where(ZERO < x, 1, 0))


def sqrt(x: Term) -> Term:
    return make("sqrt", x)


def exp(x: Term) -> Term:
    return make("exp", x)


def log(x: Term) -> Term:
    return make("log", x)


def total(x: Term, family: int | None = None) -> Term:
    """The sum over the channels."""
    family = x.family if family is None else family
    return make("total", x, options=(family,)) if family and x is not ZERO else x


def over_image(x: Term) -> Term:
    """The sum over the channels and the samples."""
    return make("sum", total(x))


def least(x: Term) -> Term:
    """The minimum over the channels."""
    return make("least", x, options=(x.family,)) if x.family else x


def inside(axis: int, by: int) -> Term:
    """Whether there is a sample that far along the axis."""
    return make("inside", options=(axis, by)) if by else ONE


def move(x: Term, axis: int, by: int) -> Term:
    """The value that far along the axis, or zero beyond the border."""
    return x if x is ZERO else make("move", x, options=(axis, by))


def cut(x: Term, *, value: bool = False, gradient: bool = False) -> Term:
    """Write `x`, or its gradient, to memory. All else is computed anew for each neighbour."""
    if value and is_stored(x):
        value = False
    return make("cut", x, options=(value, gradient)) if value or gradient else x


def is_stored(x: Term) -> bool:
    return (
        x.op in ("sweep", "finish", "sum")
        or (x.op == "cut" and x.options[0])
        or (x.op == "field" and not x.uniform)
    )


def stored(x: Term) -> Term:
    return cut(x, value=True)


def nonzero(x: Term) -> Term:
    """A time step. A sweep's gradient divides by it, and at zero takes the limit from above."""
    return make("nonzero", x)


def blur(x: Term, axis: int, taps: Iterable[Term]) -> Term:
    """A symmetric convolution with mirrored borders, given its taps from the centre outwards."""
    return make("blur", stored(x), *taps, options=(axis, MIRRORED))


def sweep(rhs: Term, axis: int, weights: Term, gain: Term, factor: Term, on_faces: bool) -> Term:
    """(I − gain · div(K δ))⁻¹ rhs along an axis.

    K is `factor` times `weights` if they are on the faces, or else times the sum of the two beside
    each face. `factor` is a number, and `gain` is shared by the channels.
    """
    return make("sweep", stored(rhs), stored(weights), gain, factor, options=(axis, on_faces))


def finish(base: Term, swept: Term, share: float = 1.0) -> Term:
    """share · (base + swept), which the sweep does as it writes its result."""
    return make("finish", stored(base), swept, options=(share,))


def difference(u: Term, axis: int) -> Term:
    """δu, on the faces."""
    return where(inside(axis, 1), move(u, axis, 1) - u, 0)


def face_sum(x: Term, axis: int) -> Term:
    """Of the two samples beside each inner face."""
    return x + x if x.uniform else x + move(x, axis, 1)


def sample_sum(faces: Term, axis: int) -> Term:
    """Of the two faces beside each sample. The last face must hold zero."""
    return faces + move(faces, axis, -1)


def divergence(flux: Term, axis: int) -> Term:
    """The last face must hold zero."""
    return flux - move(flux, axis, -1)
