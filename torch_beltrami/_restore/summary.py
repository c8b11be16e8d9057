"""Statistics of an image, which are cheap at any size and on any device."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .images import by_strips, widen

_SAMPLES = 100_000
BLOCK = 8  # The side of the blocks whose means a summary of an RGB image holds.


def block_means(x: Tensor, block: Sequence[int]) -> Tensor:
    """Within each plane of (C, *spatial)."""
    whole = x[..., : x.shape[-2] // block[0] * block[0], :]
    return by_strips(lambda strip: F.avg_pool2d(strip, list(block)), whole, rows=64 * block[0])


def _sparse(x: Tensor, samples: int = _SAMPLES) -> tuple[slice, ...]:
    """An index for evenly spread samples of (C, *spatial). Odd, to meet all of a JPEG's block."""
    stride = int((x[0].numel() / samples) ** (1 / (x.ndim - 1))) | 1
    return (slice(None), *[slice(None, None, stride)] * (x.ndim - 1))


def sample(x: Tensor) -> Tensor:
    """Evenly spread samples of (C, *spatial), enough for its statistics."""
    return x[_sparse(x)]


def median(x: Tensor, dim: int) -> Tensor:
    """The lower one, without NaN, and with the axis kept.

    PyTorch's own raises on CUDA in deterministic mode, and is missing on MPS.
    """
    middle = ((~x.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return x.sort(dim).values.gather(dim, middle)


def on_host(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """All in one transfer, in the type of the first, since each transfer waits for the device."""
    flat = torch.cat([x.flatten().to(tensors[0].dtype) for x in tensors]).cpu().numpy()
    parts = np.split(flat, np.cumsum([x.numel() for x in tensors[:-1]]))
    return [part.reshape(x.shape) for part, x in zip(parts, tensors, strict=True)]


@dataclass(frozen=True)
class Summary:
    """The statistics of an image, on the host. The first axis of each field is the channel."""

    values: np.ndarray
    """Evenly spread samples."""
    steps: np.ndarray
    """Evenly spread differences between neighbours, without their sign."""
    bounds: np.ndarray
    """The least and greatest sample."""
    signal: np.ndarray
    """The least and greatest mean of small blocks, which noise hardly moves."""
    blocks: np.ndarray
    """Of three planes, the means of blocks with the side `BLOCK`; otherwise empty."""

    @classmethod
    def of(cls, x: Tensor) -> "Summary":
        """Of (C, *spatial)."""

        def ends(y: Tensor) -> Tensor:
            return torch.stack([y.flatten(1).amin(1), y.flatten(1).amax(1)], 1)

        steps, some = [], _sparse(x, _SAMPLES // 3)
        for axis in range(1, x.ndim):
            before, after = (x.narrow(axis, i, x.shape[axis] - 1)[some] for i in (0, 1))
            steps.append((widen(after) - widen(before)).abs().flatten(1))
        bounds = ends(by_strips(lambda strip: ends(strip)[:, None], x))
        signal = block_means(x, [min(4, max(1, n // 4)) for n in x.shape[-2:]])
        rgb = x.ndim == 3 and len(x) == 3 and min(x.shape[1:]) >= BLOCK
        blocks = block_means(x, (BLOCK, BLOCK)) if rgb else bounds[:, :0]
        fields = widen(sample(x)).flatten(1), torch.cat(steps, 1), bounds, ends(signal), blocks
        return cls(*on_host(fields))

    def __getitem__(self, channels: Sequence[int]) -> "Summary":
        return Summary(*(x[list(channels)] for x in vars(self).values()))

    def each(self) -> list["Summary"]:
        return [self[[c]] for c in range(len(self.values))]

    @property
    def extremes(self) -> tuple[float, float]:
        return float(self.bounds.min()), float(self.bounds.max())

    @property
    def signal_range(self) -> tuple[float, float]:
        return float(self.signal.min()), float(self.signal.max())

    def quantiles(self, *shares: float) -> list[float]:
        """Of all channels together."""
        places = [round(share * (self.values.size - 1)) for share in shares]
        return [float(x) for x in np.partition(self.values, places, None)[places]]

    @property
    def median_difference(self) -> float:
        """The median difference between unequal neighbours, which padding and lamps do not move."""
        if not len(unequal := self.steps[self.steps > 0]):
            return self.extremes[1] - self.extremes[0]
        return float(np.partition(unequal, middle := (len(unequal) - 1) // 2)[middle])

    def scene_range(self, sigma: float) -> tuple[float, float]:
        """`signal_range`, unless a few samples stretch it far beyond the rest and their noise."""
        (low, high), (least, most) = self.signal_range, self.quantiles(0.1, 0.9)
        stretched = high - low > max(10 * (most - least), 256 * sigma) and most > least
        return (least, most) if stretched else (low, high)
