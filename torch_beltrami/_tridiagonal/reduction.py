"""Cyclic reduction in plain PyTorch: log₂ n rounds, on any device."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def cyclic_reduction(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    """Solve along `dim`. The bands keep their own shape, so a shared matrix is reduced once."""
    lower, middle, upper, rhs = (x.movedim(dim, -1) for x in (lower, middle, upper, rhs))
    lower, upper = pad(lower[..., 1:], (1, 0)), pad(upper[..., :-1], (0, 1))
    return _reduce(lower, middle, upper, rhs, row_sums).movedim(-1, dim).contiguous()


def _reduce(lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool) -> Tensor:
    """Eliminate the odd unknowns, solve for the even ones, and substitute."""
    n = rhs.shape[-1]
    if n == 1:  # Both bands are zero here. Naming them gives them a gradient.
        return rhs / (middle - lower - upper)
    evens, odds = (n + 1) // 2, n // 2
    diag = middle - lower - upper if row_sums else middle
    a, b, c, d = (x[..., 1::2] / diag[..., 1::2] for x in (lower, middle, upper, rhs))
    left, right = lower[..., ::2], upper[..., ::2]

    def from_left(x: Tensor) -> Tensor:
        return left * pad(x, (1, 0))[..., :evens]

    def from_right(x: Tensor) -> Tensor:
        return right * pad(x, (0, evens - odds))

    # Row sums are eliminated like a right-hand side: the one whose solution is all ones.
    taken = from_left(b) + from_right(b) if row_sums else from_left(c) + from_right(a)
    reduced = rhs[..., ::2] - from_left(d) - from_right(d)
    even = _reduce(-from_left(a), middle[..., ::2] - taken, -from_right(c), reduced, row_sums)
    odd = d - a * even[..., :odds] - c * pad(even, (0, 1))[..., 1 : odds + 1]
    return torch.stack([even, pad(odd, (0, evens - odds))], -1).flatten(-2)[..., :n]
