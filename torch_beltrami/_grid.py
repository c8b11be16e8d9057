"""Differences and averages on a regular grid with reflecting borders.

Samples and faces alternate along an axis. Only the n − 1 inner faces are stored; whatever
lives on faces is zero on the two outer ones. Axes count from the end: −1 is the width.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._kernels.pytorch.modes import in_onnx

Spacing = Sequence[float] | Tensor
"""The distance between samples along each axis. A tensor is one that is being learned."""


def is_fixed(spacing: Spacing) -> bool:
    return not isinstance(spacing, Tensor)


def current(spacing: Spacing, u: Tensor) -> Spacing:
    """A learned spacing as one positive distance for each spatial axis of the batch `u`."""
    return spacing.to(u).abs().expand(u.ndim - 2) if isinstance(spacing, Tensor) else spacing


def pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Add zeros at the ends of an axis."""
    return torch.nn.functional.pad(x, (0, 0) * (-axis - 1) + (before, after))


def pairs(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The samples before and after each inner face."""
    if in_onnx():  # There a slice takes a dozen nodes, and negative padding two.
        return pad(x, axis, 0, -1), pad(x, axis, -1, 0)
    faces = x.shape[axis] - 1
    return x.narrow(axis, 0, faces), x.narrow(axis, 1, faces)


def sides(faces: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The faces before and after each sample."""
    if in_onnx():
        return pad(faces, axis, 1, 0), pad(faces, axis, 0, 1)
    return pairs(pad(faces, axis, 1, 1), axis)


def face_mean(x: Tensor, axis: int) -> Tensor:
    before, after = pairs(x, axis)
    return (before + after) / 2


def sample_mean(faces: Tensor, axis: int) -> Tensor:
    before, after = sides(faces, axis)
    return (before + after) / 2


def mirror(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend an axis by any amount, reflecting about the outer faces."""
    n = x.shape[axis]
    index = torch.arange(-before, n + after, device=x.device)
    index = index % index.new_full((), 2 * n)  # ONNX cannot take a size as the divisor.
    return x.index_select(axis, torch.minimum(index, 2 * n - 1 - index))


class Grid(NamedTuple):
    spacing: Spacing
    mask: Tensor | None = None
    """One where the image is, and zero elsewhere. Its edge is a border like the outer faces."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes in the papers' order: width first."""
        return tuple(range(-1, -len(self.spacing) - 1, -1))

    def open(self, axis: int) -> Tensor:
        """One on the faces that lie within the mask."""
        assert self.mask is not None
        before, after = pairs(self.mask, axis)
        return before * after

    def closed(self, faces: Tensor, axis: int) -> Tensor:
        """With zero on the other faces."""
        return faces if self.mask is None else faces * self.open(axis)

    def difference(self, u: Tensor, axis: int) -> Tensor:
        """δu, on the faces."""
        before, after = pairs(u, axis)
        return self.per_length(self.closed(after - before, axis), axis)

    def central(self, u: Tensor, axis: int) -> Tensor:
        """cu, at the samples."""
        return sample_mean(self.difference(u, axis), axis)

    def divergence(self, flux: Tensor, axis: int) -> Tensor:
        """−δᵀ of a flux on the faces."""
        before, after = sides(self.closed(flux, axis), axis)
        return self.per_length(after - before, axis)

    def per_length(self, x: Tensor, axis: int) -> Tensor:
        return x if is_fixed(self.spacing) and self.spacing[axis] == 1 else x / self.spacing[axis]
