"""Each equation's step as a formula, from which all back ends get it and its gradients."""

from collections.abc import Callable

from ..compiler.runner import Call
from .sequences import combine, products

FORMULAS: dict[str, Callable[..., Call | None]] = {"products": products, "combine": combine}
"""Each takes the arguments of the kernel of its name. Operators enter their own."""
