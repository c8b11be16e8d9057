"""A coarse grid of cells over a fine grid of samples."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from .._kernels.layout import owners
from .._kernels.tracing.graph import as_kernel


def _edge(cell: Any, cells: int, samples: int) -> Any:
    return (2 * samples * cell + cells - 1) // (2 * cells)


class Cells:
    """Each sample belongs to the cell that holds its centre, at any ratio of sizes from one up.

    Samples outside the mask belong to none.
    """

    def __init__(self, fine: Tensor, coarse: Sequence[int], mask: Tensor | None) -> None:
        """`fine` is any batch on the fine grid."""
        self.mask, self._sizes = mask, list(zip(coarse, fine.shape[2:], strict=True))
        self._device, self._one = fine.device, fine.new_ones((1,) * fine.ndim)
        self._owners: dict[int, Tensor] = {}
        self._inside: Tensor | None = None

    @property
    def counts(self) -> Tensor:
        """Of the samples in each cell."""
        if self.mask is not None:
            if self._inside is None:
                self._inside = self.sums(self.mask)
            return self._inside
        counts = self._one
        for axis in range(-len(self._sizes), 0):
            edges = self.edges(axis).to(counts.dtype)
            counts = counts * (edges[1:] - edges[:-1]).view(-1, *[1] * (-axis - 1))
        return counts

    def _count(self, n: int) -> Tensor:
        return torch.arange(n, device=self._device)

    def _is_even(self, axis: int) -> bool:
        cells, samples = self._sizes[axis]
        return isinstance(cells, int) and isinstance(samples, int) and samples % cells == 0

    def edges(self, axis: int) -> Tensor:
        """Each cell's first sample along an axis, which counts from the end, and then the size."""
        cells, samples = self._sizes[axis]
        return _edge(self._count(cells + 1), cells, samples)

    def lengths(self, axis: int) -> list[int]:
        """Those of the cells, as numbers on the host."""
        cells, samples = self._sizes[axis]
        edges = [_edge(i, cells, samples) for i in range(cells + 1)]
        return [after - before for before, after in pairwise(edges)]

    def owners(self, axis: int) -> Tensor:
        """Each sample's cell."""
        cells, samples = self._sizes[axis]
        if axis not in self._owners:
            self._owners[axis] = owners(cells, samples, self._device)
        return self._owners[axis]

    def split(self, x: Tensor, axis: int, dim: int | None = None) -> Tensor:
        """Turn that axis, which is `dim` of `x` if given, into two: the cell, and the place in it.

        Where cells differ in length, each is as long as the longest, with zeros at its end.
        """
        (cells, samples), dim = self._sizes[axis], x.ndim + axis if dim is None else dim
        if self._is_even(axis):
            return x.unflatten(dim, (cells, samples // cells))
        edges = self.edges(axis)
        places = edges[:-1, None] + self._count((samples + cells - 1) // cells)
        inside = (places < edges[1:, None]).view(*places.shape, *[1] * (x.ndim - dim - 1))
        x = x.index_select(dim, places.flatten().clamp(max=samples - 1))
        return x.unflatten(dim, places.shape).where(inside, 0)

    def join(self, x: Tensor, axis: int, dim: int) -> Tensor:
        """Undo `split`, whose two axes begin at `dim`."""
        longest, x = x.shape[dim + 1], x.flatten(dim, dim + 1)
        if self._is_even(axis):
            return x
        owners = self.owners(axis)
        places = self._count(self._sizes[axis][1]) - self.edges(axis).index_select(0, owners)
        return x.index_select(dim, owners * longest + places)

    def sums(self, x: Tensor) -> Tensor:
        coarse = tuple(cells for cells, _ in self._sizes)
        return as_kernel("cell_sums", _sums, x, coarse, (*x.shape[:2], *coarse))

    def means(self, x: Tensor) -> Tensor:
        """Of an `x` that is zero outside the mask."""
        return self.sums(x) / self.counts.clamp(min=1)

    def spread(self, values: Tensor) -> Tensor:
        """Each cell's value at all of its samples."""
        for axis in range(-1, -len(self._sizes) - 1, -1):
            values = values.index_select(axis, self.owners(axis))
        return values if self.mask is None else values * self.mask


def _sums(x: Tensor, coarse: Sequence[int]) -> Tensor:
    cells = Cells(x, coarse, None)
    for axis in range(-len(coarse), 0):
        x = cells.split(x, axis).sum(axis)
    return x
