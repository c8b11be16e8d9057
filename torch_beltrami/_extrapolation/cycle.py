"""One cycle of RRE or MPE (Rosman, Dascal, Sidi and Kimmel, sections 4.4 and 4.5).

A cycle is k + 2 iterates, with the k + 1 differences U between them. Vectors are the rows of
(batch, size) tensors on any device. The small matrices are float64 on the CPU, one for each item.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .. import _kernels
from .._kernels.pytorch import modes

_PARTS = 8  # The differences are made for a part of the vectors at a time, to save memory.
_MOST_CHANNELS = 32


def _kernel(name: str, definition: Any, tensors: Sequence[Tensor], backend: str) -> Any:
    """The result of the kernel of that name, or `NotImplemented` if none serves."""
    trial = _kernels.Trial(definition, lambda *given: given)
    kernel = modes.is_eager(tensors) and _kernels.planned(name, tensors, (), backend, trial)
    return kernel(*tensors) if kernel else NotImplemented


def _as_channels(iterates: Sequence[Tensor]) -> list[Tensor]:
    """A GPU's thread loops over the channels, and so has more to add up before threads meet."""
    batch, size = iterates[0].shape
    channels = max(n for n in range(1, _MOST_CHANNELS + 1) if size % n == 0)
    return [x.reshape(batch, channels, size // channels) for x in iterates]


def distance(before: Tensor, after: Tensor, backend: str) -> Tensor:
    found = _kernel("distance", None, (before, after), backend)
    return torch.linalg.vector_norm(after - before, dim=1) if found is NotImplemented else found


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


def _products(*xs: Tensor) -> Tensor:
    """The lower triangle of UᵀU in float64, row by row."""
    u = torch.stack(xs, 1).flatten(2).double().diff(dim=1)
    return (u @ u.mT)[:, _lower(len(xs) - 1)]


def _lower(m: int) -> Tensor:
    return torch.ones(m, m, dtype=torch.bool, device="cpu").tril()


def summarise(iterates: list[Tensor], backend: str) -> Tensor:
    """What `factor` needs to know of U: its `_products` if a kernel gives them, or else triangles.

    Products square the condition number, which float64 can afford only for float32 data.
    """
    found = _kernel("products", _products, _as_channels(iterates), backend)
    return _stacked_triangles(*iterates) if found is NotImplemented else found


def factor(summary: Tensor) -> tuple[Tensor, Tensor]:
    """A small R with RᵀR = UᵀU, which stands for U from here on; and U's columns' lengths."""
    if summary.ndim == 3:
        return summary, summary.norm(dim=1)
    m = math.isqrt(2 * summary.shape[1])
    gram = summary.new_zeros(len(summary), m, m).masked_scatter(_lower(m), summary)
    values, vectors = torch.linalg.eigh(gram.nan_to_num(0, 0, 0))
    return values.clamp(min=0).sqrt()[..., None] * vectors.mT, gram.diagonal(0, 1, 2).sqrt()


def _add_differences(*tensors: Tensor) -> Tensor:
    """Takes the iterates, and then a weight for each difference."""
    count, change = len(tensors) // 2 + 1, torch.zeros_like(tensors[0])
    for weight, (before, after) in zip(tensors[count:], pairwise(tensors[:count]), strict=True):
        change.addcmul_(after - before, weight)
    return change.add_(tensors[count - 1])


def move(iterates: list[Tensor], weights: Tensor, backend: str) -> Tensor:
    """The last iterate plus U · weights, which have a row for each difference."""
    tensors = *_as_channels(iterates), *weights[..., None, None]
    found = _kernel("combine", _add_differences, tensors, backend)
    return (_add_differences(*tensors) if found is NotImplemented else found).flatten(1)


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
