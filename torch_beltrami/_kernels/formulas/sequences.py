"""The sums over a sequence of iterates that extrapolation needs, each in one pass."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, total


def _products(*arguments: Any) -> list[Term]:
    changes = [after - before for before, after in pairwise(arguments[:-2])]
    return [total(a * b) for i, a in enumerate(changes) for b in changes[: i + 1]]


def suits_products(iterates: Sequence[Tensor]) -> bool:
    """Products square the condition number, which float64 can afford only for float32 data."""
    return iterates[0].dtype == torch.float32 or len(iterates) == 2


def products(*iterates: Tensor) -> Call | None:
    return Call(_products, [], (), iterates, double=True) if suits_products(iterates) else None


def _combine(*arguments: Any) -> Term:
    *tensors, _, _, count = arguments
    steps = zip(tensors[count:], pairwise(tensors[:count]), strict=True)
    return tensors[count - 1] + add(weight * (after - before) for weight, (before, after) in steps)


def combine(*tensors: Tensor) -> Call:
    count = len(tensors) // 2 + 1
    return Call(_combine, [], (count,), tensors[:count], tensors[count:])
