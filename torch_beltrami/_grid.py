"""Differences and averages on a regular grid, which owns its spacing, its mask and its borders.

Samples and faces alternate along an axis. Where the borders reflect, only the n − 1 inner faces are
stored, and whatever lives on faces is zero on the outer two. A periodic axis has n faces, of which
the last joins its ends. Axes count from the end: −1 is the width.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._kernels.pytorch.modes import in_onnx

Spacing = Sequence[float] | Tensor
"""The distance between samples along each axis. A tensor is one that is being learned."""
Periodic = bool | Sequence[bool]


def current(spacing: Spacing, u: Tensor) -> Spacing:
    """A learned spacing as one positive distance for each spatial axis of the batch `u`."""
    return spacing.to(u).abs().expand(u.ndim - 2) if isinstance(spacing, Tensor) else spacing


def pad(x: Tensor, axis: int, before: int, after: int, fill: float | None = None) -> Tensor:
    """Add zeros, or that value, at the ends of an axis."""
    return torch.nn.functional.pad(x, (0, 0) * (-axis - 1) + (before, after), value=fill)


def mirror(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend an axis by any amount, reflecting about the outer faces."""
    n = x.shape[axis]
    index = torch.arange(-before, n + after, device=x.device)
    index = index % index.new_full((), 2 * n)  # ONNX cannot take a size as the divisor.
    return x.index_select(axis, torch.minimum(index, 2 * n - 1 - index))


def wrap(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend an axis by any amount, with the samples of its other end."""
    n = x.shape[axis]
    index = torch.arange(before * (n - 1), (before + 1) * n + after, device=x.device)
    return x.index_select(axis, index % index.new_full((), n))


class Grid(NamedTuple):
    spacing: Spacing
    mask: Tensor | None = None
    """One where the image is, and zero elsewhere. Its edge is a border like the outer faces."""
    periodic: Sequence[bool] = ()
    """Whether each axis wraps around. It is empty if none does."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes in the papers' order: width first."""
        return tuple(range(-1, -len(self.spacing) - 1, -1))

    def wraps(self, axis: int) -> bool:
        return len(self.periodic) > 0 and self.periodic[axis]

    def unit(self, mask: Tensor | None = None) -> "Grid":
        """The same borders, with unit spacing and that mask."""
        return Grid((1.0,) * len(self.spacing), mask, self.periodic)

    def faces(self, size: Sequence[int], axis: int) -> int:
        """How many there are along an axis, in an image of that size."""
        return math.prod([size[q] - int(q == axis and not self.wraps(q)) for q in self.axes])

    def pairs(self, x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The samples before and after each face."""
        if self.wraps(axis):
            return x, x.roll(-1, axis)
        if in_onnx():  # There a slice takes a dozen nodes, and negative padding two.
            return pad(x, axis, 0, -1), pad(x, axis, -1, 0)
        faces = x.shape[axis] - 1
        return x.narrow(axis, 0, faces), x.narrow(axis, 1, faces)

    def sides(self, faces: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The faces before and after each sample."""
        if self.wraps(axis):
            return faces.roll(1, axis), faces
        if in_onnx():
            return pad(faces, axis, 1, 0), pad(faces, axis, 0, 1)
        return self.pairs(pad(faces, axis, 1, 1), axis)

    def extended(self, x: Tensor, axis: int, by: int, fill: float | None = None) -> Tensor:
        """With more samples at both ends: those of the other end, mirrored ones, or that value."""
        if self.wraps(axis):
            return wrap(x, axis, by, by)
        return mirror(x, axis, by, by) if fill is None else pad(x, axis, by, by, fill)

    def around(self, x: Tensor, axis: int, reach: int, fill: float | None = None) -> list[Tensor]:
        """The samples from `reach` before each to `reach` after it."""
        longer = self.extended(x, axis, reach, fill)
        return [longer.narrow(axis, i, x.shape[axis]) for i in range(2 * reach + 1)]

    def face_mean(self, x: Tensor, axis: int) -> Tensor:
        before, after = self.pairs(x, axis)
        return (before + after) / 2

    def sample_mean(self, faces: Tensor, axis: int) -> Tensor:
        before, after = self.sides(faces, axis)
        return (before + after) / 2

    def open(self, axis: int) -> Tensor:
        """One on the faces that lie within the mask."""
        assert self.mask is not None
        return torch.mul(*self.pairs(self.mask, axis))

    def closed(self, faces: Tensor, axis: int) -> Tensor:
        """With zero on the other faces."""
        return faces if self.mask is None else faces * self.open(axis)

    def difference(self, u: Tensor, axis: int) -> Tensor:
        """δu, on the faces."""
        before, after = self.pairs(u, axis)
        return self.per_length(self.closed(after - before, axis), axis)

    def central(self, u: Tensor, axis: int) -> Tensor:
        """cu, at the samples."""
        return self.sample_mean(self.difference(u, axis), axis)

    def divergence(self, flux: Tensor, axis: int) -> Tensor:
        """−δᵀ of a flux on the faces."""
        before, after = self.sides(self.closed(flux, axis), axis)
        return self.per_length(after - before, axis)

    def per_length(self, x: Tensor, axis: int) -> Tensor:
        is_one = not isinstance(self.spacing, Tensor) and self.spacing[axis] == 1
        return x if is_one else x / self.spacing[axis]
