"""The differences between neighbours, as norms over the channels."""

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, cut, maximum, move, sample_sum, sqrt, total
from .faces import Faces
from .splitting import axes_of


def _formula(inside: Term, z: Term, numbers: list[Term], keep: bool, ndim: int) -> Term:
    slopes = [Faces(inside).difference(z, axis) for axis in axes_of(ndim)]
    return add(sqrt(cut(total(x * x), gradient=True) + numbers[0]) for x in slopes)


def differences(inside: Tensor, z: Tensor, tiny: float) -> Call:
    return Call(_formula, (inside, z), (), [tiny], (z.ndim - 2,))


def _nearby(inside: Term, z: Term, numbers: list[Term], keep: bool, ndim: int, reach: int) -> Term:
    axes = axes_of(ndim)

    def around(faces: list[Term]) -> Term:
        x = 0.5 * add(sample_sum(x, axis) for x, axis in zip(faces, axes, strict=True))
        for axis in axes:
            x = cut(x, value=True, gradient=True)
            x = x + add(move(x, axis, by) for by in range(-reach, reach + 1) if by)
        return x

    slopes = [Faces(inside).difference(z, axis) for axis in axes]
    norms = [sqrt(cut(total(x * x), gradient=True) + numbers[0]) for x in slopes]
    return around(norms) / maximum(around([inside * move(inside, axis, 1) for axis in axes]), 0.25)


def nearby_differences(inside: Tensor, z: Tensor, reach: int, tiny: float) -> Call:
    return Call(_nearby, (inside, z), (), [tiny], (z.ndim - 2, reach))
