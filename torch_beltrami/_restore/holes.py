"""Samples that take no part in filtering: they are covered over beforehand, and put back after.

A hole is filled with the mirror image of what lies beside it, as the filters do at the frame. The
fill consists of valid samples and carries their noise, so every estimate and range that is taken
from the filled image is one of valid samples.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels.pytorch.modes import no_autocast
from . import alpha
from .images import Pixels, narrow, signed, widen
from .tiling import Tiling, part

_TILE = 1024
Work = Callable[[int, Tensor, Tensor, Tensor | None], None]
"""Takes an image's index, the image, a copy of it to write the result into, and its holes."""


def decoded(pixels: Pixels, i: int, may_have_alpha: bool = True) -> tuple[Tensor, Tensor | None]:
    """One image of the batch without its alpha channel and with its holes covered; and those."""
    holes = None if pixels.holes is None else pixels.holes[i]
    image = fill(pixels.values[i], holes)
    if not (may_have_alpha and alpha.has_alpha(image)):
        return image, holes
    colours, holes = image[:-1], None if holes is None else holes[:-1]
    if (hidden := alpha.hidden(image)) is None:
        return colours, holes
    holes = hidden.expand_as(colours) if holes is None else holes | hidden
    return fill(colours, holes), holes


def for_each(pixels: Pixels, work: Work, may_have_alpha: bool = True) -> Any:
    """The caller's kind of image, after `work` on each `decoded` image of the batch."""
    result = pixels.values.clone()
    for i, (given, whole) in enumerate(zip(pixels.values, result, strict=True)):
        image, holes = decoded(pixels, i, may_have_alpha)
        with no_autocast():
            work(i, image, out := whole[: len(image)].copy_(image), holes)
        put_back(out, given[: len(image)], holes, pixels.marker)
    return pixels.rebuild(result)


def fill(image: Tensor, holes: Tensor | None) -> Tensor:
    """(C, *spatial) with its holes covered. A channel that is all hole becomes zero."""
    if holes is None or not holes.any():
        return image
    filled = image.clone(memory_format=torch.contiguous_format)
    for channel, gaps in zip(signed(filled), holes.expand_as(image), strict=True):
        _fill(channel, gaps)
    return filled


def _fill(x: Tensor, holes: Tensor) -> None:
    """In place: each plane or tile by itself, and one that is all hole from another."""
    if holes.all():
        x.zero_()
    elif x.ndim > 2:
        live = (~holes.flatten(1).all(1)).nonzero()[:, 0]
        for i in live.tolist():
            _fill(x[i], holes[i])
        for i in set(range(len(x))) - set(live.tolist()):
            x[i] = x[live[(live - i).abs().argmin()]]
    else:
        spare = x.flatten()[holes.flatten().byte().argmin()].clone()
        for read, keep, write in Tiling(_TILE, x).pieces(x.shape):
            gaps = holes[read]
            if gaps.all():
                x[write] = spare
            elif gaps.any():
                x[write] = part(_reflect(x[read], gaps), keep)


def _reflect(x: Tensor, holes: Tensor) -> Tensor:
    """Mirror each hole of a plane at the nearest valid sample of its row or column."""
    while holes.any():
        (across, near), (down, far) = _reflect_rows(x, holes), _reflect_rows(x.T, holes.T)
        x, holes = torch.where(near <= far.T, across, down.T), near.minimum(far.T) > x.numel()
    return x


def _reflect_rows(x: Tensor, holes: Tensor) -> tuple[Tensor, Tensor]:
    """The rows with their holes filled, and how far each sample is from a valid one."""
    n, never = x.shape[1], 2 * x.numel() + 2
    places = torch.arange(n, device=x.device).expand_as(x)

    def nearest(mask: Tensor) -> tuple[Tensor, Tensor]:
        after = -_running_maximum(-places.masked_fill(~mask, never).flip(1)).flip(1)
        return _running_maximum(places.masked_fill(~mask, -never)), after

    before, after = nearest(~holes)
    left = places - before <= after - places
    distance = torch.where(left, places - before, after - places)
    edge = torch.where(left, before, after).clamp(0, n - 1)
    # A narrow run of valid samples is gone over back and forth.
    start, stop = (end.gather(1, edge) for end in nearest(holes))
    run = (stop.clamp(max=n) - start.clamp(min=-1) - 1).clamp(min=1)
    depth = (distance - 1).clamp(min=0) % (2 * run)
    depth = torch.minimum(depth, 2 * run - 1 - depth)
    return x.gather(1, torch.where(left, edge - depth, edge + depth).clamp(0, n - 1)), distance


def _running_maximum(x: Tensor) -> Tensor:
    """Along the rows. MPS has none."""
    return (x.cpu() if x.is_mps else x).cummax(1).values.to(x.device)


def put_back(out: Tensor, image: Tensor, holes: Tensor | None, marker: float | None = None) -> None:
    """Return the holes of `image` to `out`, and keep the other samples from equalling `marker`."""
    if holes is not None:
        torch.where(holes, signed(image), signed(out), out=signed(out))
    if marker is None or not (clash := (out == marker) & (image != marker)).any():
        return
    was = widen(signed(image)[clash].view(image.dtype))
    if out.is_floating_point():
        beside = torch.nextafter(signed(out)[clash].view(out.dtype), was.to(out.dtype))
    else:
        beside = narrow(marker + (was - marker).sign(), out.dtype)
    signed(out)[clash] = signed(beside)
