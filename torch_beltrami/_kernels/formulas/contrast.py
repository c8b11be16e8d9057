"""The differences between neighbours, as norms over the channels."""

from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, cut, sqrt, total
from .faces import Faces
from .splitting import axes_of


def _formula(inside: Term, z: Term, numbers: list[Term], keep: bool, ndim: int) -> Term:
    slopes = [Faces(inside).difference(z, axis) for axis in axes_of(ndim)]
    return add(sqrt(cut(total(x * x), gradient=True) + numbers[0]) for x in slopes)


def differences(inside: Tensor, z: Tensor, tiny: float) -> Call:
    return Call(_formula, (inside, z), (), [tiny], (z.ndim - 2,))
