"""Random patches of the training examples, with their noise and augmentation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._restore.holes import fill
from .example import Example
from .simulation import KINDS, Random, choose_kind, simulate
from .split import Part

_VALIDATION_SIDES = {2: 256, 3: 64}  # By the number of axes.
_ON_SPECIMEN = 0.95  # In an image that is mostly empty, the share of the patches that are not.
# The share of the patches whose noise is varied, and the factors. More cost quality on SIDD.
_VARIED, _LESS, _MORE = 0.15, (0.06, 0.3), (1.0, 3.3)
_DEFECTS = 0.08  # The share of simulated patches that have stuck samples.


class Pairs(NamedTuple):
    clean: Tensor
    noisy: Tensor
    sigma: Tensor
    span: Tensor
    """A model that takes `sigma` sees the images and `sigma` divided by this."""
    known: Tensor
    """With one channel: one where both images have a sample, and zero elsewhere."""


def _pair(
    clean: Tensor, noisy: Tensor, known: Tensor, estimate: tuple[float, float] | None = None
) -> Pairs:
    sigma, span = estimate or ((noisy - clean).square().mean().sqrt().item(), 1.0)
    numbers = torch.tensor([sigma, span], dtype=torch.float32)
    return Pairs(clean, noisy, numbers[0], numbers[1], known)


def _covered(images: Tensor) -> tuple[Tensor, Tensor]:
    """The images with their missing samples filled in alike, and `Pairs.known`."""
    holes = images.isnan()
    known = ~holes.any(0).any(0, keepdim=True)
    if holes.any():
        last = fill(images[-1], holes[-1])
        images = torch.stack([*(x.where(known, last) for x in images[:-1]), last])
    return images, known.float()


def _with_noise(
    images: Tensor, known: Tensor, example: Example, sigma: float, rng: np.random.Generator
) -> Pairs:
    if len(images) == 2:
        return _pair(images[0], images[1], known, example.estimate)
    clean, sigma = images[0], sigma / float(example.units[0].scale)
    noise = torch.from_numpy(rng.standard_normal(tuple(clean.shape), np.float32))
    return _pair(clean, clean + sigma * noise, known, (sigma, 1.0))


@dataclass(frozen=True)
class Sampler:
    """Each batch depends on the seed and its own number alone, so a resumed run is the same run."""

    examples: Part
    sigma: tuple[float, float]
    batch_size: int
    patch_size: int
    augment: str
    seed: int
    noise: Sequence[str] | None = None
    """The kinds of noise to simulate."""
    at_once: int | None = None
    """If not all examples fit in memory, how many do."""
    varies_noise: bool = False
    """Whether some patches get far less noise than they have, or more."""

    def batch(self, number: int) -> Pairs:
        rng = np.random.default_rng((self.seed, number))
        with torch.device("cpu"):  # Whatever the user's default is.
            samples = [self._sample(self._choose(number, rng), rng) for _ in range(self.batch_size)]
        return Pairs(*map(torch.stack, zip(*samples, strict=True)))

    def validation(self, examples: Iterable[Example]) -> list[Pairs]:
        """The middle of each image, or its specimen, with the same noise every time.

        White noise is from a third of the range, and simulated kinds take turns.
        """
        rng, level, result = np.random.default_rng(0), (2 * self.sigma[0] + self.sigma[1]) / 3, []
        kinds = cycle([name for name in self.noise or () if name != "none"] or ["none"])
        for example in examples:
            with torch.device("cpu"):
                part = example.around(_VALIDATION_SIDES[len(example.size)])
                images, known = _covered(part.stacked())
                if self.noise:
                    tensors = _pair(*simulate(KINDS[next(kinds)], images[0], Random(rng)), known)
                else:
                    tensors = _with_noise(images, known, example, level, rng)
            result += [Pairs(*(x[None] for x in tensors))] * bool(known.any())
        return result

    def _choose(self, number: int, rng: np.random.Generator) -> Example:
        """From data beyond memory, each update brings one new example in, and lets one go."""
        if self.at_once is not None:
            arrival = number + int(rng.integers(max(1, min(self.at_once // 2, 64))))
            rng = np.random.default_rng((self.seed, arrival, 1))
        return self.examples[int(rng.integers(len(self.examples)))]

    def _sample(self, example: Example, rng: np.random.Generator) -> Pairs:
        if self.noise:
            random = Random(rng)
            kind = choose_kind(self.noise, len(example.clean), random)
            soft = self.augment == "all" and random.chance(kind.soft)
            images, known = self._patch(example, rng, random.scale(1.3, 6) if soft else 1)
            if "none" in self.noise and _is_drawn(images[0]) and random.chance(0.4):
                kind = KINDS["none"]
            return _pair(*simulate(kind, images[0], random, defects=_DEFECTS), known)
        images, known = self._patch(example, rng)
        # Most of the effort goes to the lower half of a range, where photographs are.
        place = rng.random() if rng.random() < 0.2 else rng.triangular(0, 0.25, 1)
        sigma = self.sigma[0] + place * (self.sigma[1] - self.sigma[0])
        pair = _with_noise(images, known, example, sigma, rng)
        if self.varies_noise and rng.random() < _VARIED:
            factor = math.exp(rng.uniform(*np.log(_LESS if rng.random() < 0.7 else _MORE)))
            return _pair(pair.clean, pair.clean.lerp(pair.noisy, factor), known)
        return pair

    def _patch(
        self, example: Example, rng: np.random.Generator, zoom: float = 1
    ) -> tuple[Tensor, Tensor]:
        vary = self.augment == "all" and example.noisy is None and example.clean.ndim == 3
        side, size = math.ceil(self.patch_size / zoom), example.size
        if vary and zoom == 1 and rng.random() < 0.2:
            # Shrinking undoes a JPEG's halved colour resolution, which other photographs lack.
            side = max(side, min(round(side * rng.uniform(1.2, 2)), *size))
        corner = [int(rng.integers(max(n - side, 0) + 1)) for n in size]
        if (places := example.specimen) is not None and rng.random() < _ON_SPECIMEN:
            corner = example.corner(places[rng.integers(len(places))], side)
        images = example.crop(*(slice(start, start + side) for start in corner)).stacked()
        if min(size) < side:  # What a small image lacks counts as missing.
            lacking = [x for n in reversed(size) for x in (0, max(side - n, 0))]
            images = F.pad(images, lacking, value=torch.nan)
        if side != self.patch_size:
            images = F.interpolate(images, self.patch_size, mode="bicubic", antialias=True)
        if self.augment != "none":
            images = images.rot90(int(rng.integers(4)), (-2, -1))
            images = images.flip(-1) if rng.random() < 0.5 else images
        images, known = _covered(images)
        if vary and images.shape[1] == 3 and rng.random() < 0.2:
            images = _recolour(images, rng)
        return images.contiguous(), known.contiguous()


def _is_drawn(image: Tensor) -> bool:
    """Print and charts, which mostly come clean, are flat but for their strong edges."""
    steps = image.diff().abs().amax(0)
    return bool((steps < 1e-5).float().mean() > 0.3 and (steps > 0.2).float().mean() > 0.01)


def _recolour(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Other hues, and up to three times the saturation."""
    grey = images.mean(1, keepdim=True)
    saturated = grey + rng.uniform(1, 3) * (images[:, rng.permutation(3).tolist()] - grey)
    return saturated.clamp(min(0, images.min().item()), max(1, images.max().item()))
