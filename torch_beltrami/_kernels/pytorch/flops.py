"""Formulas for PyTorch's `FlopCounterMode`.

They are handed to a counter that is at work, and not registered ahead, because importing the
counter's module imports Triton.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from . import modes

_formulas: dict[Any, Callable[..., int]] = {}


def define(operator: Any, formula: Callable[..., int]) -> None:
    """`formula` takes the operator's arguments."""
    _formulas[operator.overloadpacket] = lambda *args, **_: formula(*args)


def per_sample(flops: int) -> Callable[..., int]:
    """That many for each spatial axis and each sample of the largest argument."""

    def formula(*args: Any) -> int:
        shapes = [x.shape for x in args if isinstance(x, Tensor)]
        return flops * (len(shapes[0]) - 2) * max(map(math.prod, shapes))

    return formula


def announce() -> None:
    for registry in modes.flop_registries():
        registry.update(_formulas | registry)
