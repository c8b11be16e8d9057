"""The vector operations of iterative solvers, each in one pass."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..compiler.runner import Call
from ..compiler.terms import Term, add, total, where
from ..settings import least_square


def _products(*arguments: Any) -> list[Term]:
    changes = [after - before for before, after in pairwise(arguments[:-2])]
    return [total(a * b) for i, a in enumerate(changes) for b in changes[: i + 1]]


def products(*iterates: Tensor) -> Call | None:
    suited = iterates[0].dtype == torch.float32
    return Call(_products, iterates, (), [], (), double=True) if suited else None


def _combine(*arguments: Any) -> Term:
    *tensors, _, _, count = arguments
    steps = zip(tensors[count:], pairwise(tensors[:count]), strict=True)
    return tensors[count - 1] + add(weight * (after - before) for weight, (before, after) in steps)


def combine(*tensors: Tensor) -> Call:
    count = len(tensors) // 2 + 1
    return Call(_combine, tensors[:count], tensors[count:], [], (count,))


def _inner(a: Term, b: Term, numbers: list[Term], keep: bool) -> list[Term]:
    return [a * b]


def inner(a: Tensor, b: Tensor) -> Call:
    return Call(_inner, (a, b), (), [], ())


def _move(x: Term, along: Term, top: Term, bottom: Term, numbers: list[Term], keep: bool) -> Term:
    signed = numbers[0] * bottom
    alive = numbers[1] < signed
    return x + where(alive, top, 0) / where(alive, signed, 1) * along


def move(x: Tensor, along: Tensor, top: Tensor, bottom: Tensor, sign: int) -> Call:
    return Call(_move, (x, along), (top, bottom), [sign, least_square(x.dtype)], ())
