"""Ways of storing a picture that hide its noise from a network.

Each is decoded to a plain picture before filtering, and the result is encoded again. Maps are
decoded too: one with one channel serves all, and an axis of length one is kept.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..alpha import LEAST_SIDE
from ..images import take, widen
from ..summary import sample
from ..units import nominal_range

_LONGEST_REPEAT = 8  # Longer runs of equal rows are padding or drawing, not enlargement.
_LEAST_ENLARGEMENT = 1.2
_DRAWN_TONES = 16  # A barcode or pixel art has no more, and would look like noise once reduced.
_RELATED = 1.25  # Independent cells differ by 1.33 to 1.41 times their mean deviation.
_BLOCK = 32  # A raw mosaic's colour is about constant over this many samples.
_MOSAIC_CONTRAST = 0.5  # Over the finest detail's deviation. Chance gives less than 0.15.


@dataclass(frozen=True, eq=False)
class Repeats:
    """The picture was enlarged by repeating rows or columns, by any factor."""

    originals: tuple[Tensor, Tensor]
    """For each axis, true at the rows or columns that are no repeats."""

    @classmethod
    def find(cls, image: Tensor) -> "Repeats | None":
        # A few lines rule out nearly every image.
        views = image, image.transpose(1, 2)
        counts = torch.stack([_differing(x[..., ::16]).sum() for x in views]).tolist()
        possible = [
            n * _LEAST_ENLARGEMENT <= x.shape[1] for n, x in zip(counts, views, strict=True)
        ]
        if not any(possible):
            return None
        rows, columns = map(_originals, views)
        is_drawn = len(widen(sample(image)).cpu().unique()) <= _DRAWN_TONES
        if is_drawn or (rows.all() and columns.all()):
            return None
        # Unrelated cells of high contrast, as in a table, would be nothing but noise once reduced.
        cells = widen(cls((rows, columns)).decode(image)[:, :256, :256]).cpu().double()
        spread, step = (x.abs().mean() for x in (cells - cells.mean((1, 2), True), cells.diff()))
        is_table = step > _RELATED * spread and step > nominal_range(image) / 8
        return None if is_table else cls((rows, columns))

    def decode(self, x: Tensor) -> Tensor:
        for axis, kept in enumerate(self.originals, 1):
            x = take(x, axis, kept.nonzero()[:, 0]) if x.shape[axis] > 1 else x
        return x

    def encode(self, x: Tensor) -> Tensor:
        for axis, kept in enumerate(self.originals, 1):
            x = take(x, axis, kept.cumsum(0) - 1)
        return x

    def __str__(self) -> str:
        down, across = (len(kept) / int(kept.sum()) for kept in self.originals)
        return f"pixels repeated {down:.2g}×{across:.2g} times"


def _differing(image: Tensor) -> Tensor:
    """Whether each row of (C, H, W) differs from the next."""
    return (image[:, 1:] != image[:, :-1]).any(2).any(0)


def _originals(image: Tensor) -> Tensor:
    """All true, unless short runs of equal rows make up most of (C, H, W)."""
    height = image.shape[1]
    everything = torch.ones(height, dtype=torch.bool, device="cpu")
    if int((differs := _differing(image).cpu()).sum()) * _LEAST_ENLARGEMENT > height:
        return everything
    first = torch.cat([everything[:1], differs])
    run = first.cumsum(0) - 1
    short = run.bincount()[run] <= _LONGEST_REPEAT
    count, covered = int((first & short).sum()), int(short.sum())
    enlarged = count >= LEAST_SIDE and covered >= max(_LEAST_ENLARGEMENT * count, height / 2)
    return first | ~short if enlarged else everything


@dataclass(frozen=True)
class Mosaic:
    """One channel in which each place of a 2×2 block has its own colour, as on a Bayer sensor."""

    size: tuple[int, int]

    @classmethod
    def find(cls, image: Tensor) -> "Mosaic | None":
        if len(image) != 1 or min(image.shape[1:]) < LEAST_SIDE:
            return None
        height, width = image.shape[1:]
        top, left = max(height // 2 - 256, 0), max(width // 2 - 256, 0)
        x = widen(image[:, top : top + 512, left : left + 512])
        # Second differences ignore shading. Those of a mosaic repeat every other sample.
        bends = x.diff(2, 1)[..., 1:-1] + x.diff(2, 2)[:, 1:-1]
        bends = bends / bends.abs().max().clamp(min=torch.finfo(x.dtype).tiny)  # Against overflow.
        rows, columns = (n // 2 * 2 for n in bends.shape[1:])
        planes = F.pixel_unshuffle(bends[:, :rows, :columns], 2)
        block = [min(n, _BLOCK // 2) for n in planes.shape[1:]]
        steady = F.avg_pool2d(planes, block).square().mean(0)
        varying = F.avg_pool2d(planes.square(), block).mean(0) - steady
        coloured = (steady > _MOSAIC_CONTRAST**2 * varying).sum() > (varying + steady > 0).sum() / 4
        return cls((height, width)) if coloured else None

    def decode(self, x: Tensor) -> Tensor:
        if x.numel() == 1:
            return x
        x = x.expand(1, *self.size)
        # An odd side gets one more line of the right colours.
        for axis, n in enumerate(self.size, 1):
            x = torch.cat([x, x.narrow(axis, n - 2, 1)], axis) if n % 2 else x
        return torch.cat([x[:, i::2, j::2] for i in (0, 1) for j in (0, 1)])

    def encode(self, x: Tensor) -> Tensor:
        whole = x.unflatten(0, (2, 2)).permute(2, 0, 3, 1).reshape(1, 2 * x.shape[1], -1)
        return whole[:, : self.size[0], : self.size[1]]

    def __str__(self) -> str:
        return "a raw mosaic, as four planes"


def decode_all(image: Tensor) -> tuple[tuple[Repeats | Mosaic, ...], Tensor]:
    """The encodings of (C, H, W), outermost first, and the plain picture."""
    encodings: list[Repeats | Mosaic] = []
    for kind in (Repeats, Mosaic):
        if (encoding := kind.find(image)) is not None:
            encodings.append(encoding)
            image = encoding.decode(image)
    return tuple(encodings), image
