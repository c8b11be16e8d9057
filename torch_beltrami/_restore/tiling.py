"""Filtering a large image piece by piece, in bounded memory."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .images import narrow, widen

MARGIN = 48
"""Context around each tile. A solve reaches any distance, but its weights die away quickly."""


def _pieces(n: int, tile: int) -> Iterator[tuple[slice, slice, slice]]:
    """What to read, what of it to keep, and where that goes."""
    count = 1 if n <= tile + 2 * MARGIN else -(-n // tile)
    # Even cuts, because the network looks at 2×2 blocks.
    cuts = [n * i // count // 2 * 2 for i in range(count)] + [n]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        low = max(start - MARGIN, 0)
        yield slice(low, stop + MARGIN), slice(start - low, stop - low), slice(start, stop)


def filter_tiles(
    function: Callable[[Tensor], Tensor],
    image: Tensor,
    out: Tensor,
    units: tuple[float, float],
    tile: int | None,
    like: Tensor,
) -> None:
    """Fill `out` from (C, H, W) `image`. Without `tile`, in one piece.

    `function` sees a batch of (image − offset)/scale, with the dtype and device of `like`. Only
    its change is brought back, so that what it leaves alone stays exact in any dtype.
    """
    offset, scale = units
    tile = tile or max(image.shape)
    for read_y, keep_y, write_y in _pieces(image.shape[1], tile):
        for read_x, keep_x, write_x in _pieces(image.shape[2], tile):
            piece = widen(image[:, read_y, read_x])
            x = ((piece - offset) / scale).to(like.dtype).to(like.device)[None].contiguous()
            with torch.no_grad():
                change = (function(x) - x)[0].to(piece.device).to(piece.dtype)
            if not change.isfinite().all():
                raise FloatingPointError("the filter diverged; lower dt, or use scheme='douglas'")
            out[:, write_y, write_x] = narrow(
                (piece + scale * change)[:, keep_y, keep_x], out.dtype
            )
