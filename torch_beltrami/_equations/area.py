"""The area of an image's surface, measured in the metric of a guide."""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from .beltrami import Matrix, invert


def excess(own: Matrix, base: Matrix, axes: tuple[int, ...]) -> Tensor:
    """√det(I + M) − 1 at each sample, for M = base⁻¹ · own.

    Where M is small, det(I + M) − 1 is taken as the sum of its principal minors, with no 1 to lose.
    """
    volume, inverse = invert(base, axes)
    m: dict[tuple[int, int], Any] = {
        (q, r): sum(inverse[q, k] * own[k, r] for k in axes) for q, r in own
    }
    minors: Any = sum(m[q, q] for q in axes)
    is_small = minors < 1
    m = {key: x.where(is_small, 0) for key, x in m.items()}
    minors = sum(m[q, q] for q in axes)
    minors += sum(m[q, q] * m[r, r] - m[q, r] * m[r, q] for q, r in combinations(axes, 2))
    for q, r, s in [(-1, -2, -3), (-2, -3, -1), (-3, -1, -2)] * (len(axes) == 3):
        minors += m[-1, q] * (m[-2, r] * m[-3, s] - m[-2, s] * m[-3, r])
    whole = invert({key: base[key] + x for key, x in own.items()}, axes)[0]
    return torch.where(is_small, minors / (1 + (1 + minors).sqrt()), whole / volume - 1)
