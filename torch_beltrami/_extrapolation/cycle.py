"""One cycle of RRE or MPE (Rosman, Dascal, Sidi and Kimmel, sections 4.4 and 4.5).

A cycle is k + 2 iterates, with the k + 1 differences U between them. Vectors are the rows of
(batch, size) tensors on any device. The small matrices are NumPy's, one for each item: a
device waits while they are worked on, and NumPy starts an operation several times sooner.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.linalg import norm
from torch import Tensor

from .. import _kernels
from .._kernels.pytorch import modes

Array = np.ndarray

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
    found = _kernel("products", _products, _as_channels([before, after]), backend)
    if found is NotImplemented:
        return torch.linalg.vector_norm(after - before, dim=1)
    return found[:, 0].sqrt().to(before.dtype)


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
    return (u @ u.mT)[:, torch.from_numpy(np.tri(len(xs) - 1, dtype=bool))]


def summarise(iterates: list[Tensor], backend: str) -> Tensor:
    """What `factor` needs of U: its `_products` if a kernel gives them, or else triangles."""
    found = _kernel("products", _products, _as_channels(iterates), backend)
    return _stacked_triangles(*iterates) if found is NotImplemented else found


@np.errstate(all="ignore")
def factor(summary: Array) -> tuple[Array, Array]:
    """A small R with RᵀR = UᵀU, which stands for U from here on; and U's columns' lengths."""
    if summary.ndim == 3:
        return summary, norm(summary, axis=1)
    m = math.isqrt(2 * summary.shape[1])
    gram = np.zeros((len(summary), m, m))
    gram[:, np.tri(m, dtype=bool)] = summary
    values, vectors = np.linalg.eigh(np.where(np.isfinite(gram), gram, 0))
    r = np.sqrt(values.clip(0))[..., None] * vectors.swapaxes(1, 2)
    return r, np.sqrt(gram.diagonal(0, 1, 2))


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


def _solved(upper: Array, b: Array) -> Array:
    """By back substitution. Unlike NumPy's solver, it gives NaN for a singular item and goes on."""
    x = np.zeros_like(b)
    for i in reversed(range(b.shape[1])):
        x[:, i] = (b[:, i] - (upper[:, i] * x).sum(1)) / upper[:, i, i]
    return x


def _rre(r: Array) -> Array:
    """Minimise ‖Uγ‖ with Σγ = 1."""
    reversed_transpose = r.swapaxes(1, 2)[:, ::-1, ::-1]
    return _solved(r, _solved(reversed_transpose, np.ones(r.shape[:2]))[:, ::-1])


def _mpe(r: Array) -> Array:
    """Minimise ‖Uc‖ with the last c = 1."""
    return np.hstack([_solved(r[:, :-1, :-1], -r[:, :-1, -1]), np.ones((len(r), 1))])


METHODS: dict[str, Callable[[Array], Array]] = {"rre": _rre, "mpe": _mpe}


def extrapolate(r: Array, method: str, noise: Array) -> tuple[Array, Array, Array]:
    """The weights for `move`; that point's residual if the map is linear; whether it lies ahead.

    The differences carry rounding errors of length `noise`, which the weights would amplify.
    Counting them into the least-squares problem also gives it full rank.
    """
    stacked = np.hstack([r, noise[:, None, None] * np.eye(r.shape[2])])
    triangle: Any = np.linalg.qr(stacked / norm(r[..., :1], axis=1, keepdims=True), "r")
    c = METHODS[method](triangle)
    gamma = c / c.sum(1, keepdims=True)
    weights = -gamma.cumsum(1)
    heading = r[..., -2:].sum(-1)  # Over two steps, so that oscillation cancels.
    ahead = ((r @ weights[..., None])[..., 0] * heading).sum(1) > 0
    return weights, norm(r @ gamma[..., None], axis=(1, 2)), ahead
