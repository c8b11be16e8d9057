"""One training example: a clean image, perhaps its noisy partner, and how to scale the two."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._restore.images import widen
from .._restore.summary import block_means
from .._restore.units import Units

_LOBES = 4  # Of the Lanczos filter that shifts an image by a fraction of a sample.
_CELL = 8
_LOOKED_AT = 32  # So many samples a side show most images not to be blank.
# An image is sparse if this share of it has so little of its highest contrast.
_EMPTY_SHARE, _FAINT = 0.85, 0.06


class Look(NamedTuple):
    """What decides whether an example is of use."""

    narrowest: int
    is_blank: bool


@dataclass(frozen=True, eq=False)
class Example:
    """The images are (C, *spatial), in their own types. In their `units` they span about [0, 1]."""

    clean: Tensor
    noisy: Tensor | None
    units: tuple[Units, Units]
    fractions: tuple[float, ...] = ()
    """For each axis, the shift that `clean` still needs. It has a margin where that is not zero."""
    estimate: tuple[float, float] | None = None
    """For a pair, the noise and the range that `denoise` would give a network, in those units."""

    @property
    def size(self) -> tuple[int, ...]:
        return tuple((self.clean if self.noisy is None else self.noisy).shape[1:])

    @property
    def look(self) -> Look:
        return Look(min(self.size), self.is_blank)

    def crop(self, *ranges: slice) -> "Example":
        bounds = [s.indices(n) for s, n in zip(ranges, self.size, strict=False)]
        extras = [m - n for m, n in zip(self.clean.shape[1:], self.size, strict=True)]
        wider = [slice(a, b + k, step) for (a, b, step), k in zip(bounds, extras, strict=False)]
        noisy = None if self.noisy is None else self.noisy[(slice(None), *ranges)]
        return replace(self, clean=self.clean[(slice(None), *wider)], noisy=noisy)

    def around(self, side: int) -> "Example":
        """At most that many samples a side: around the specimen, or else from the middle."""
        places = self.specimen
        centre = np.array(self.size) // 2 if places is None else places[len(places) // 2]
        middle = [max(n - side, 0) // 2 for n in self.size]
        starts = middle if places is None else self.corner(centre, side)
        return self.crop(*(slice(start, start + side) for start in starts))

    def corner(self, centre: np.ndarray, side: int) -> list[int]:
        return np.clip(centre - side // 2, 0, np.maximum(np.array(self.size) - side, 0)).tolist()

    def shifted(self, shift: np.ndarray | None) -> "Example":
        """What the two have in common, if the noisy image is the clean one moved by `shift`.

        Only the clean one is interpolated, since that would change the other's noise.
        """
        if shift is None or self.noisy is None:
            return self
        clean, noisy, fractions = self.clean, self.noisy, []
        for axis, (n, amount) in enumerate(zip(self.size, shift, strict=True), 1):
            whole = math.floor(-amount)
            fractions.append(float(-amount - whole))
            before, after = (_LOBES - 1, _LOBES) if fractions[-1] else (0, 0)
            start, stop = max(before - whole, 0), min(n - after - whole, n)
            clean = clean.narrow(axis, start + whole - before, stop - start + before + after)
            noisy = noisy.narrow(axis, start, stop - start)
        return replace(self, clean=clean, noisy=noisy, fractions=tuple(fractions))

    def stacked(self) -> Tensor:
        """The one or two images in their units, as float32."""
        images = [self.clean] if self.noisy is None else [self.clean, self.noisy]
        images = [
            ((widen(x) - u.offset) / u.scale).float()
            for x, u in zip(images, self.units, strict=False)
        ]
        for axis, fraction in enumerate(self.fractions, 1):
            if fraction:
                places = np.arange(1 - _LOBES, _LOBES + 1) - fraction
                taps = np.sinc(places) * np.sinc(places / _LOBES)
                weights = torch.from_numpy(taps / taps.sum()).float()
                images[0] = images[0].unfold(axis, 2 * _LOBES, 1) @ weights
        return torch.stack(images)

    @cached_property
    def is_blank(self) -> bool:
        """Whether each channel of the clean image has one value, or none."""
        steps = [-(-n // _LOOKED_AT) for n in self.size]
        for image in self.clean[tuple(slice(None, None, k) for k in (1, *steps))], self.clean:
            for channel in map(widen, image):
                if channel.nan_to_num(math.inf).min() < channel.nan_to_num(-math.inf).max():
                    return False
        return True

    @cached_property
    def specimen(self) -> np.ndarray | None:
        """If the clean image is mostly empty background, some places where it is not."""
        if min(self.size[-2:]) < 8 * _CELL:
            return None
        means = block_means(self.clean, (_CELL, _CELL)).numpy()
        contrast = np.nan_to_num(np.hypot(*np.gradient(means, axis=(-2, -1)))).mean(0)
        background, top = np.quantile(contrast, _EMPTY_SHARE), contrast.max()
        if not background < _FAINT * top:
            return None
        places = np.argwhere(contrast > max(3 * background, _FAINT / 3 * top))
        places[:, -2:] = _CELL * places[:, -2:] + _CELL // 2
        return places[:: -(-len(places) // 512)].astype(np.int32)
