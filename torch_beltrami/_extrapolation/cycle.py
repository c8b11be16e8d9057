"""One cycle of RRE or MPE (Rosman, Dascal, Sidi and Kimmel, sections 4.4 and 4.5).

A cycle is k + 2 iterates, with the k + 1 differences U between them. Vectors are the rows of
(batch, size) tensors on any device. The small matrices are float64 on the CPU, one for each item.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .. import _kernels
from .._kernels.pytorch import modes

_PARTS = 8  # The differences are made for a part of the vectors at a time, to save memory.


def _fast(name: str, definition: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    if modes.holds_cpu_values(tensors[0]):
        return _kernels.run(name, definition, tensors, (), "auto")
    return definition(*tensors)


def distance(before: Tensor, after: Tensor) -> Tensor:
    return _fast("distance", lambda a, b: torch.linalg.vector_norm(b - a, dim=1), before, after)


def _triangle(xs: tuple[Tensor, ...]) -> Tensor:
    """R of U = QR, by modified Gram–Schmidt."""
    basis: list[Tensor] = []
    r = xs[0].new_zeros(len(xs[0]), len(xs) - 1, len(xs) - 1)
    for j, (before, after) in enumerate(pairwise(xs)):
        difference = after - before
        for i, q in enumerate(basis):
            r[:, i, j] = (q * difference).sum(1)
            difference.addcmul_(q, r[:, i, j, None], value=-1)
        r[:, j, j] = length = torch.linalg.vector_norm(difference, dim=1)
        basis.append(difference.div_(torch.where(length > 0, length, 1)[:, None]))
    return r


def _stacked_triangles(*xs: Tensor) -> Tensor:
    parts = zip(*(x.chunk(_PARTS if x.shape[1] > 512 else 1, 1) for x in xs), strict=True)
    return torch.cat([_triangle(part) for part in parts], 1)


def factor(iterates: list[Tensor]) -> Tensor:
    """A small matrix R with RᵀR = UᵀU, which stands for U in all that follows."""
    return _fast("factor", _stacked_triangles, *iterates)


def _add_differences(weights: Tensor, *xs: Tensor) -> Tensor:
    change = torch.zeros_like(xs[0])
    for weight, (before, after) in zip(weights.unbind(1), pairwise(xs), strict=True):
        change.addcmul_(after - before, weight[:, None])
    return change.add_(xs[-1])


def move(iterates: list[Tensor], weights: Tensor) -> Tensor:
    """The last iterate plus U · weights."""
    return _fast("combine", _add_differences, weights, *iterates)


def _rre(r: Tensor) -> Tensor:
    """Minimise ‖Uγ‖ with Σγ = 1."""
    ones = torch.ones_like(r[..., :1])
    return solve_triangular(r, solve_triangular(r.mT, ones, upper=False), upper=True)[..., 0]


def _mpe(r: Tensor) -> Tensor:
    """Minimise ‖Uc‖ with the last c = 1."""
    c = solve_triangular(r[:, :-1, :-1], -r[:, :-1, -1:], upper=True)[..., 0]
    return torch.cat([c, torch.ones_like(c[:, :1])], 1)


METHODS: dict[str, Callable[[Tensor], Tensor]] = {"rre": _rre, "mpe": _mpe}


def extrapolate(r: Tensor, method: str, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weights for `move`; that point's residual if the map is linear; whether it lies ahead.

    The differences carry rounding errors of length `noise`, which the weights would amplify.
    Counting them into the least-squares problem also gives it full rank.
    """
    identity = torch.eye(r.shape[-1], dtype=r.dtype, device=r.device)
    stacked = torch.cat([r, noise[:, None, None] * identity], 1).nan_to_num()
    c = METHODS[method](torch.linalg.qr(stacked / r[..., :1].norm(dim=1, keepdim=True), mode="r").R)
    gamma = c / c.sum(1, keepdim=True)
    weights = -gamma @ torch.ones_like(identity).triu()  # `cumsum` is not deterministic on CUDA.
    heading = r[..., -2:].sum(-1)  # Over two steps, so that oscillation cancels.
    ahead = ((r @ weights[..., None])[..., 0] * heading).sum(1) > 0
    return weights, (r @ gamma[..., None]).norm(dim=(1, 2)), ahead
