"""The functions of PyTorch that a pass can compute, in the language of formulas.

A boolean is a term that is one or zero. Each entry has the name and the arguments of the method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..compiler.periodic import wrapped
from ..compiler.plan import Formula
from ..compiler.program import sources
from ..compiler.runner import Call
from ..compiler.terms import (
    ONE,
    ZERO,
    Field,
    Term,
    Value,
    exp,
    log,
    make,
    maximum,
    sqrt,
    term,
    where,
)


def _test(op: str, a: Value, b: Value) -> Term:
    return where(make(op, a, b), 1, 0)


def _where(x: Value, condition: Term, other: Value) -> Term:
    is_test = condition.op == "where" and condition.args[1:] == (ONE, ZERO)
    return where(condition.args[0] if is_test else ZERO < condition, x, other)


def _clamp(x: Term, min: Any = None, max: Any = None) -> Term:
    x = x if min is None else maximum(x, min)
    return x if max is None else where(term(max) < x, max, x)


def _power(x: Term, exponent: float) -> Term:
    exact = {1: x, 2: x * x, 0.5: sqrt(x)}
    return exact[exponent] if exponent in exact else exp(exponent * log(x))


def is_positive_power(exponent: Any) -> bool:
    """Whether `pow` can have this exponent. Other whole ones take negative numbers too."""
    return isinstance(exponent, int | float) and (exponent in (1, 2) or exponent % 1 > 0)


TESTS: dict[str, Callable[..., Term]] = {
    "lt": lambda a, b: _test("less", a, b),
    "gt": lambda a, b: _test("less", b, a),
    "le": lambda a, b: _test("at_most", a, b),
    "ge": lambda a, b: _test("at_most", b, a),
    "eq": lambda a, b: _test("equal", a, b),
    "ne": lambda a, b: where(make("equal", a, b), 0, 1),
    "isfinite": lambda x: _test("less", make("abs", x), math.inf),
    "and": lambda a, b: _where(a, b, 0),
    "or": lambda a, b: _where(1, a, b),
    "invert": lambda x: _where(0, x, 1),
}
"""These give booleans."""

ARITHMETIC: dict[str, Callable[..., Term]] = {
    "add": lambda a, b, alpha=1: a + term(b) * alpha,
    "sub": lambda a, b: a - b,
    "rsub": lambda a, b: b - a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: make("div", a, b),
    "rdiv": lambda a, b: make("div", b, a),
    "neg": lambda x: -x,
    "addcmul": lambda x, a, b: x + a * b,
    "abs": lambda x: make("abs", x),
    "square": lambda x: x * x,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "log": log,
    "pow": _power,
    "clamp": _clamp,
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(value, mask, x),
}
"""These give float32 if one of their tensors has that type."""


@dataclass(frozen=True)
class _Stencil:
    """An operator's formula, as a function of the operator's arguments."""

    formula: Formula
    tensors: int
    numbers: tuple[float, ...]
    options: tuple[Any, ...]
    periodic: tuple[int, ...]

    def __call__(self, *args: Any) -> Term:
        x = self.formula(*args[: self.tensors], [*map(term, self.numbers)], False, *self.options)
        return wrapped([x], self.periodic)[0] if self.periodic else x


def stencil_of(call: Call | None) -> Formula | None:
    """The formula of that call, if it is a single pass."""
    if call is None:
        return None
    tensors = *call.images, *call.parameters
    stencil = _Stencil(call.formula, len(tensors), tuple(call.numbers), call.options, call.periodic)
    field = make("field", options=Field(0, 1, False))
    result = stencil(*(x if x is None else field for x in tensors))
    return stencil if sources([result]) == [field] else None
