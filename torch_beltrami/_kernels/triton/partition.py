"""A few long systems as many short ones, so that they fill a GPU.

Every so many rows, an unknown is a separator. The runs between them are solved side by side, as
functions of the two separators around each, which leaves a small system for the separators.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

_RUN = 512
_LONG = 4096


def is_long(rhs: Tensor, dim: int) -> bool:
    return rhs.shape[dim] > max(_LONG, 16 * rhs.numel() // rhs.shape[dim])


def partitioned(solve: Callable[..., Tensor], system: Sequence[Tensor], row_sums: bool) -> Tensor:
    """Solve (lower, middle, upper, rhs) along the last axis."""
    lower, middle, upper, rhs = torch.broadcast_tensors(*system)
    n = rhs.shape[-1]
    extra = -n % _RUN
    padded = [pad(lower[..., 1:], (1, extra)), pad(middle, (0, extra), value=1)]
    padded += pad(upper[..., :-1], (0, extra + 1)), pad(rhs, (0, extra))
    rows = torch.stack(padded).unflatten(-1, (-1, _RUN))
    (a, b, c, d), (low, mid, up, value) = rows[..., :-1], rows[..., -1]
    left, right = pad(a[..., :1], (0, _RUN - 2)), pad(c[..., -1:], (_RUN - 2, 0))
    # A run's own rows sum to more, without what ties them to the separators.
    own = b - left - right if row_sums else b
    parts = solve(a[None], own[None], c[None], torch.stack([d, left, right, b]), -1, row_sums)
    above, below = low * parts[..., -1], up * pad(parts[..., 1:, 0], (0, 1))
    taken = above[3] + below[3] if row_sums else above[2] + below[1]
    separators = solve(-above[1], mid - taken, -below[2], value - above[0] - below[0], -1, row_sums)
    before, after = pad(separators[..., :-1], (1, 0))[..., None], separators[..., None]
    runs = parts[0] - parts[1] * before - parts[2] * after
    return torch.cat([runs, after], -1).flatten(-2)[..., :n]
