"""An operator is declared once, by the typed signature of its definition.

Stored programs name its arguments, so a released signature may only grow at its end, by arguments
that have a default.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, get_args

import torch
from torch import Tensor


class Role(NamedTuple):
    """What a tensor is to a step. Its shape is judged against that of the step's first tensor."""

    channels: int | None
    """One; zero for as many as the first has; or None for any number."""
    unit: int | None = None
    """If it is positive, the power of a length that is its unit."""
    is_map: bool = False
    """Whether kernels broadcast it."""

    def fits(self, name: str, x: Tensor, shape: Sequence[int]) -> bool:
        """Whether a kernel can take it. A shape that the definition cannot take is an error."""
        channels = x.shape[1:2] if self.channels is None else [self.channels or shape[1]]
        full, own = (shape[0], *channels, *shape[2:]), tuple(x.shape)
        sizes = zip(own[::-1], full[::-1], shape[::-1], strict=False)
        if x.ndim > len(full) or any(n not in (1, *allowed) for n, *allowed in sizes):
            raise ValueError(f"{name} must broadcast to {full}, got shape {own}")
        return own == full or (self.is_map and x.ndim == len(full) and own[1] == 1)

    def sample(self, uniform: Tensor, h: float) -> Tensor:
        """From values in [0, 1) to ones at which it matters, on a grid with the spacing h."""
        if self is MASK:
            return (uniform > 0.2).to(uniform.dtype)
        return 2 * uniform - 1 if self.unit is None else (0.5 + uniform) * h**self.unit


MASK = Role(1, None, True)
Image = Annotated[Tensor, Role(0)]
Guide = Annotated[Tensor, Role(None)]
Plane = Annotated[Tensor, Role(1, 0)]
Factor = Annotated[Tensor, Role(1, 0, True)]
Length = Annotated[Tensor, Role(1, 1, True)]
PerLength = Annotated[Tensor, Role(1, -1, True)]
Time = Annotated[Tensor, Role(1, 2, True)]
Rate = Annotated[Tensor, Role(1, -2, True)]


class Argument(NamedTuple):
    name: str
    kind: Any
    default: Any = inspect.Parameter.empty

    @property
    def role(self) -> Role | None:
        parts = [y for x in get_args(self.kind) for y in (x, *get_args(x))]
        return next((x for x in parts if isinstance(x, Role)), None)

    def __str__(self) -> str:
        """As in a schema."""
        inner = get_args(self.kind)
        if self.role or torch.Tensor in (self.kind, *inner):
            kind = "Tensor?" if type(None) in inner else "Tensor"
        else:
            kind = f"{inner[0].__name__}[]" if inner else self.kind.__name__
        kind = kind.replace("bool[]", "int[]")  # `torch.jit.trace` cannot record a list of flags.
        default = [*self.default] if isinstance(self.default, tuple) else self.default
        return f"{kind} {self.name}" + f"={default!r}" * (default is not inspect.Parameter.empty)


def arguments_of(function: Callable[..., Any]) -> list[Argument]:
    parameters = inspect.signature(function).parameters.values()
    return [Argument(x.name, x.annotation, x.default) for x in parameters]
