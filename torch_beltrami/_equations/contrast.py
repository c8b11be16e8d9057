"""How large the differences between neighbours are in a guide, so that β can suit any scale."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._grid import Grid, pad, sample_mean
from .._kernels.layout import HALVES
from .._kernels.pytorch.fused import Fused

PHOTOGRAPH = 0.043
"""The mean difference between neighbours in RGB photographs in [0, 1], as a norm over channels."""

_TINY = 1e-36  # Under the root, it gives equal neighbours a gradient of zero.
_FLAT = 1e-15  # Below this, the square of the gain would overflow float32.
_REACH = 2  # Local contrast is measured this many samples to each side.


def _definition(inside: Tensor, z: Tensor, tiny: float, backend: str) -> Tensor:
    """For each sample, the sum of ‖δz‖ over its next face along each axis."""
    grid = Grid([1.0] * (z.ndim - 2), inside)
    norms = [pad(_norm(grid.difference(z, q), tiny), q, 0, 1) for q in grid.axes]
    return sum(norms[1:], norms[0])


def _norm(x: Tensor, tiny: float) -> Tensor:
    return (x.square().sum(1, keepdim=True) + tiny).sqrt()


_differences = Fused("differences", "Tensor inside, Tensor z", "float tiny", _definition, flops=3)


def without_holes(z: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """`z` with zeros at the samples that are not finite, and the mask without those samples."""
    finite = z.isfinite().all(1, keepdim=True)
    return z.where(finite, 0), finite.to(z.dtype) if mask is None else finite * mask


def gain(z: Tensor, mask: Tensor | None, backend: str) -> Tensor:
    """For each image, the factor that gives `z` the mean difference of a photograph; 1 if flat."""
    axes = tuple(range(2, z.ndim))
    dtype = torch.float32 if z.dtype in HALVES else None
    inside = torch.ones_like(z[:, :1], dtype=dtype) if mask is None else mask
    total = _differences(inside, z, _TINY, backend, dtype=dtype).sum(axes, keepdim=True)
    if mask is None:
        faces = torch.ones_like(total) * _faces(z.shape[2:])
    else:
        faces = _differences(mask, _chequered(mask), _TINY, backend).sum(axes, keepdim=True)
    mean = total / faces.clamp(min=1)
    return PHOTOGRAPH / torch.where(mean > _FLAT, mean, PHOTOGRAPH)


def _nearby(inside: Tensor, z: Tensor, reach: int, tiny: float, backend: str) -> Tensor:
    grid = Grid([1.0] * (z.ndim - 2), inside)

    def around(faces: list[Tensor]) -> Tensor:
        samples = [sample_mean(x, q) for x, q in zip(faces, grid.axes, strict=True)]
        x = sum(samples[1:], samples[0])
        for q in grid.axes:
            padded = pad(x, q, reach, reach)
            shifted = [padded.narrow(q, i, x.shape[q]) for i in range(2 * reach + 1)]
            x = sum(shifted[1:], shifted[0])
        return x

    total = around([_norm(grid.difference(z, q), tiny) for q in grid.axes])
    return total / around([grid.open(q) for q in grid.axes]).clamp(min=0.25)


_fused_nearby = Fused(
    "nearby_differences", "Tensor inside, Tensor z", "int reach, float tiny", _nearby, flops=8
)


def nearby(z: Tensor, mask: Tensor | None, backend: str) -> Tensor:
    """For each sample, the mean of ‖δz‖ over the faces of the samples around it."""
    inside = torch.ones_like(z[:, :1]) if mask is None else mask
    return _fused_nearby(inside, z, _REACH, _TINY, backend)


def _chequered(like: Tensor) -> Tensor:
    """Neighbours differ by one, so the sum of its differences counts faces."""
    result = torch.zeros_like(like)
    for axis in range(2 - like.ndim, 0):
        index = torch.arange(like.shape[axis], device=like.device)
        result = result + (index - index // 2 * 2).to(like.dtype).view(-1, *[1] * (-axis - 1))
    return result


def _faces(size: Sequence[int]) -> int:
    return sum(math.prod([n - int(i == q) for i, n in enumerate(size)]) for q in range(len(size)))
