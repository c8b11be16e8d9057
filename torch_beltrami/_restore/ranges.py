"""The scale of an image's values."""

import torch
from torch import Tensor

from .. import _checks
from .images import widen

_SAMPLES = 100_000


def nominal_range(x: Tensor, data_range: float | None = None) -> float:
    """What to divide by, so that parameters chosen for [0, 1] apply."""
    if data_range is not None:
        return _checks.number("data_range", data_range)
    if x.dtype == torch.uint8:
        return 255.0
    low, high = (bound.item() for bound in torch.aminmax(widen(x)))
    if x.dtype == torch.uint16:
        return next(2.0**bits - 1 for bits in (8, 10, 12, 14, 16) if high < 2**bits)
    # Noise takes a floating image in [0, 1] some way beyond it.
    return 1.0 if high - low < (4 if x.is_floating_point() else 1) else high - low


def signal_range(x: Tensor) -> tuple[float, float]:
    """The least and greatest mean of small blocks of each plane, which noise hardly moves."""
    x = x.flatten(0, -3)
    block = [min(4, max(1, n // 4)) for n in x.shape[1:]]
    means = [torch.nn.functional.avg_pool2d(widen(rows), block) for rows in _strips(x, block[0])]
    return min(m.min().item() for m in means), max(m.max().item() for m in means)


def _strips(x: Tensor, multiple: int) -> list[Tensor]:
    return [rows for rows in x.split(64 * multiple, 1) if rows.shape[1] >= multiple]


def _sparse(x: Tensor, samples: int = _SAMPLES) -> tuple[slice, ...]:
    """An index for evenly spread samples of (C, *spatial). Odd, to meet all of a JPEG's block."""
    stride = int((x[0].numel() / samples) ** (1 / (x.ndim - 1))) | 1
    return (slice(None), *[slice(None, None, stride)] * (x.ndim - 1))


def sample(x: Tensor) -> Tensor:
    """Evenly spread samples of (C, *spatial), enough for its statistics."""
    return x[_sparse(x)]


def quantiles(x: Tensor, *shares: float) -> list[float]:
    """Of all channels together, from a sample."""
    values = widen(sample(x)).flatten()
    return [values.kthvalue(1 + round(p * (len(values) - 1))).values.item() for p in shares]


def typical_step(x: Tensor) -> float:
    """The median difference between unequal neighbours, which neither padding nor lamps move."""
    steps, some = [], _sparse(x, _SAMPLES // 3)
    for axis in range(1, x.ndim):
        before, after = (x.narrow(axis, i, x.shape[axis] - 1)[some] for i in (0, 1))
        steps.append((widen(after) - widen(before)).abs().flatten())
    unequal = torch.cat(steps)
    unequal = unequal[unequal > 0]
    if len(unequal):
        return unequal.median().item()
    low, high = extremes(x)
    return high - low


def extremes(x: Tensor) -> tuple[float, float]:
    bounds = [torch.aminmax(widen(rows)) for rows in x.split(256, -2)]
    return min(b[0].item() for b in bounds), max(b[1].item() for b in bounds)


def scene_range(x: Tensor, sigma: float) -> tuple[float, float]:
    """`signal_range`, unless a few samples stretch it far beyond the rest and their noise."""
    low, high = signal_range(x)
    least, most = quantiles(x, 0.1, 0.9)
    stretched = high - low > max(10 * (most - least), 256 * sigma) and most > least
    return (least, most) if stretched else (low, high)
