"""Preconditioned conjugate gradients, for each channel of each image by itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import in_inference
from .._kernels.settings import least_square

Linear = Callable[[Tensor], Tensor]


class System(NamedTuple):
    """A x = b, for a symmetric A that is positive definite on the range of a projection P."""

    negated: Linear
    """−A."""
    precondition: Linear = torch.clone
    """It gives a new tensor. The whole preconditioner is P, then this, and then P again."""
    project: Linear = lambda x: x
    constrained: bool = False
    """Whether the residual counts only within the range of P."""
    backend: str = "auto"


class Iterate(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    """The last residual's square, in the preconditioner's norm."""

    @classmethod
    def at_zero(cls, rhs: Tensor) -> "Iterate":
        size = rhs.new_zeros(*rhs.shape[:2], *[1] * (rhs.ndim - 2))
        return cls(torch.zeros_like(rhs), rhs, torch.zeros_like(rhs), size)


def advance(last: Iterate, system: System, stop: Callable[[Tensor], bool] | None = None) -> Iterate:
    """One iteration, which may overwrite `last`.

    If `stop` is true of the residual's `size`, it returns `last` itself, unchanged.
    """
    backend, projected = system.backend, system.project(last.residual)
    smoothed = system.precondition(projected)
    size = _inner(projected, smoothed, backend)
    if stop is not None and stop(size):
        return last
    direction = _moved(system.project(smoothed), last.direction, size, last.size, 1, backend)
    change = system.negated(direction)
    curvature = _inner(direction, change, backend)
    residual = projected if system.constrained else last.residual
    pairs = (last.x, direction), (residual, change)
    x, residual = (_moved(a, b, size, curvature, -1, backend) for a, b in pairs)
    # In `fused`, this writes them to memory. They would otherwise be sums over all iterations.
    return Iterate(x.contiguous(), residual.contiguous(), direction.contiguous(), size)


def _inner(a: Tensor, b: Tensor, backend: str) -> Tensor:
    return in_inference("inner", _inner_product, a, b, backend=backend)


def _inner_product(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(tuple(range(2, a.ndim)), keepdim=True)


def _moved(
    x: Tensor, along: Tensor, top: Tensor, bottom: Tensor, sign: int, backend: str
) -> Tensor:
    return in_inference("move", _move, x, along, top, bottom, options=(sign,), backend=backend)


def _move(x: Tensor, along: Tensor, top: Tensor, bottom: Tensor, sign: int) -> Tensor:
    """x + top/(sign · bottom) · along, or x once the iteration has converged to nothing."""
    alive = sign * bottom > least_square(bottom.dtype)
    return x.addcmul(torch.where(alive, top, 0) / torch.where(alive, sign * bottom, 1), along)
