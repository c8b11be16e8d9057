"""A coarse grid of cells over a fine grid of samples."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Cells:
    """Each sample belongs to the cell that holds its centre, at any ratio of sizes from one up.

    Samples outside the mask belong to none.
    """

    def __init__(self, fine: Tensor, coarse: Sequence[int], mask: Tensor | None) -> None:
        """`fine` is any batch on the fine grid."""
        self.mask, self._sizes = mask, list(zip(coarse, fine.shape[2:], strict=True))
        self._device = fine.device
        self.counts = self.sums(torch.ones_like(fine[:1, :1]) if mask is None else mask)
        """Of the samples in each cell."""

    def _count(self, n: int) -> Tensor:
        return torch.arange(n, device=self._device)

    def sums(self, x: Tensor) -> Tensor:
        for axis, (cells, samples) in enumerate(self._sizes, 2):
            if isinstance(cells, int) and isinstance(samples, int) and samples % cells == 0:
                x = x.unflatten(axis, (cells, samples // cells)).sum(axis + 1)
                continue
            # Cells differ in length, so each is read as long as the longest, with zeros at its end.
            edges = (2 * samples * self._count(cells + 1) + cells - 1) // (2 * cells)
            places = edges[:-1, None] + self._count((samples + cells - 1) // cells)
            inside = (places < edges[1:, None]).view(*places.shape, *[1] * (x.ndim - axis - 1))
            x = x.index_select(axis, places.flatten().clamp(max=samples - 1))
            x = x.unflatten(axis, places.shape).where(inside, 0).sum(axis + 1)
        return x

    def means(self, x: Tensor) -> Tensor:
        """Of an `x` that is zero outside the mask."""
        return self.sums(x) / self.counts.clamp(min=1)

    def spread(self, values: Tensor) -> Tensor:
        """Each cell's value at all of its samples."""
        for axis, (cells, samples) in reversed(list(enumerate(self._sizes, 2))):
            values = values.index_select(
                axis, (2 * self._count(samples) + 1) * cells // (2 * samples)
            )
        return values if self.mask is None else values * self.mask
