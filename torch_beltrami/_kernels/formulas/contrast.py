"""The differences between neighbours, as norms over the channels."""

from typing import Any

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, cut, inside, maximum, move, sample_sum, sqrt, total, where
from ..settings import TINY
from .faces import Faces
from .splitting import axes_of


def _norms(z: Term, mask: Term | None, tiny: Term, ndim: int) -> list[Term]:
    slopes = [Faces(mask).difference(z, axis) for axis in axes_of(ndim)]
    return [sqrt(cut(total(x * x), gradient=True) + tiny) for x in slopes]


def _sum(z: Term, mask: Term | None, numbers: list[Term], keep: bool, ndim: int) -> Term:
    return add(_norms(z, mask, numbers[0], ndim))


def norms(z: Tensor, **_: Any) -> Call:
    return Call(_sum, [TINY], (z.ndim - 2,))


def _nearby(z: Term, mask: Any, numbers: list[Term], keep: bool, ndim: int, reach: int) -> Term:
    axes = axes_of(ndim)

    def around(faces: list[Term]) -> Term:
        x = 0.5 * add(sample_sum(x, axis) for x, axis in zip(faces, axes, strict=True))
        for axis in axes:
            x = cut(x, value=True, gradient=True)
            x = x + add(move(x, axis, by) for by in range(-reach, reach + 1) if by)
        return x

    count = around([Faces(mask).closed(where(inside(axis, 1), 1, 0), axis) for axis in axes])
    return around(_norms(z, mask, numbers[0], ndim)) / maximum(count, 0.25)


def nearby(z: Tensor, reach: int, **_: Any) -> Call:
    return Call(_nearby, [TINY], (z.ndim - 2, reach))
