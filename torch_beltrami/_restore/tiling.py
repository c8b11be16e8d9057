"""Filtering a large image piece by piece, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, pairwise, product
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from .. import _progress
from .._kernels.pytorch.memory import release
from .images import narrow, widen
from .units import Units

T = TypeVar("T")
Region = tuple[slice, ...]
"""A range along each spatial axis."""

_CONTEXT = 48
_PATIENCE = 2.0  # Seconds of work before a progress bar appears.
_LARGE = 16_000_000  # From this many pixels, memory matters more than reusing it between tiles.


class Piece(NamedTuple):
    read: Region
    keep: Region
    """Within what is read."""
    write: Region


class Tiling(NamedTuple):
    side: int | None
    """None for one piece."""
    like: Tensor
    """Has the dtype and the device to compute in."""
    margin: int = _CONTEXT
    """Context around each tile. A solve reaches any distance, but its weights die away quickly."""
    multiple: int = 2
    """Tiles start on the grid of the blocks that a network looks at."""
    progress: bool = False

    def _cut(self, n: int) -> Iterator[tuple[slice, slice, slice]]:
        count = 1 if self.side is None or n <= self.side + 2 * self.margin else -(-n // self.side)
        cuts = [n * i // count // self.multiple * self.multiple for i in range(count)] + [n]
        for start, stop in pairwise(cuts):
            low, high = max(start - self.margin, 0), min(stop + self.margin, n)
            yield slice(low, high), slice(start - low, stop - low), slice(start, stop)

    def pieces(self, size: Sequence[int]) -> Iterable[Piece]:
        pieces = [Piece(*zip(*cuts, strict=True)) for cuts in product(*map(self._cut, size))]
        return progress_bar(pieces, "tile", self.progress)


def progress_bar(items: Sequence[T], unit: str, shown: bool) -> "tqdm[T]":
    return _progress.bar(items, shown and len(items) > 1, unit=unit, leave=False, delay=_PATIENCE)


def part(x: Tensor, region: Region) -> Tensor:
    """`region` of the last axes. An axis of length one is the same everywhere."""
    sizes = x.shape[-len(region) :]
    ranges = [s if n > 1 else slice(None) for s, n in zip(region, sizes, strict=True)]
    return x[(slice(None),) * (x.ndim - len(region)) + tuple(ranges)]


def filter_tiles(
    function: Callable[[Tensor, Region], Tensor],
    image: Tensor,
    out: Tensor,
    units: Units,
    tiling: Tiling,
) -> None:
    """Fill `out` from (C, *spatial) `image`.

    `function` sees a piece in `units`, and where it lies. Only its change is brought back, so
    that what it leaves alone stays exact in any dtype.
    """
    for read, keep, write in tiling.pieces(image.shape[1:]):
        if image.shape[-2:].numel() > _LARGE:
            release()
        x = units.apply(part(image, read), tiling.like)
        with torch.no_grad():
            change = part(function(x, read) - x, keep)[0]
        if not change.isfinite().all():
            raise FloatingPointError("the filter diverged; lower dt, or use scheme='douglas'")
        piece = widen(part(image, write))
        change = change.to(piece.device).to(piece.dtype)
        part(out, write).copy_(narrow(piece + units.scale * change, out.dtype))
        del x, change, piece  # Or they would last through the next tile.


def wrapping(
    function: Callable[..., T], periodic: Sequence[bool], image: Tensor, out: Tensor, *maps: Any
) -> T:
    """`function(image, out, *maps)`, where each end of a periodic axis has the other as context."""
    axes = compress(range(-len(periodic), 0), periodic)
    # An even margin keeps a mosaic's pattern. A wider one would show the same noise three times.
    margins = {axis: min(_CONTEXT, image.shape[axis] // 4 * 2) for axis in axes}

    def wider(x: Any) -> Any:
        for axis, margin in margins.items() if x is not None else ():
            if margin and x.shape[axis] > 1:
                x = torch.cat([x.narrow(axis, -margin, margin), x, x.narrow(axis, 0, margin)], axis)
        return x

    inner = whole = wider(out)
    result = function(wider(image), whole, *map(wider, maps))
    for axis, margin in margins.items():
        inner = inner.narrow(axis, margin, out.shape[axis])
    out.copy_(inner)
    return result
