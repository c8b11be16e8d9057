"""The faces between samples, of which a mask closes some."""

from typing import NamedTuple

from ..compiler import terms
from ..compiler.terms import ZERO, Term, face_sum, move, sweep, where


class Faces(NamedTuple):
    mask: Term | None
    """One where the image is, and zero elsewhere."""

    def closed(self, x: Term, axis: int) -> Term:
        """`x` on the faces, with zero on those that touch a sample outside the mask."""
        if self.mask is None:
            return x
        return where(ZERO < self.mask * move(self.mask, axis, 1), x, 0)

    def difference(self, u: Term, axis: int) -> Term:
        return self.closed(terms.difference(u, axis), axis)

    def sweep(self, rhs: Term, axis: int, weights: Term, gain: Term, factor: Term) -> Term:
        """`terms.sweep` with weights at the samples."""
        if self.mask is None:
            return sweep(rhs, axis, weights, gain, factor, on_faces=False)
        weights = self.closed(face_sum(weights, axis), axis)
        return sweep(rhs, axis, weights, gain, factor, on_faces=True)
