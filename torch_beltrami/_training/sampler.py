"""Random patches of the training examples, with their noise and augmentation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .examples import Example
from .simulation import KINDS, Random, choose_kind, simulate

_VALIDATION_SIDES = {2: 256, 3: 64}  # By the number of axes.
_DEFECTS = 0.08  # The share of simulated patches that have stuck samples.


class Pairs(NamedTuple):
    clean: Tensor
    noisy: Tensor
    sigma: Tensor
    span: Tensor
    """A model that takes `sigma` sees the images and `sigma` divided by this."""


def _pair(clean: Tensor, noisy: Tensor, estimate: tuple[float, float] | None = None) -> Pairs:
    sigma, span = estimate or ((noisy - clean).square().mean().sqrt().item(), 1.0)
    return Pairs(clean, noisy, *torch.tensor([sigma, span], dtype=torch.float32))


def _with_noise(images: Tensor, example: Example, sigma: float, rng: np.random.Generator) -> Pairs:
    clean, sigma = images[0], sigma / example.scale
    if len(images) == 2:
        return _pair(clean, images[1], example.estimate)
    noise = torch.from_numpy(rng.standard_normal(tuple(clean.shape), np.float32))
    return _pair(clean, clean + sigma * noise, (sigma, 1.0))


@dataclass(frozen=True)
class Sampler:
    """Each batch depends on the seed and its own number alone, so a resumed run is the same run."""

    examples: Sequence[Example]
    sigma: tuple[float, float]
    batch_size: int
    patch_size: int
    augment: str
    seed: int
    noise: Sequence[str] | None = None
    """The kinds of noise to simulate."""

    def batch(self, number: int) -> Pairs:
        rng = np.random.default_rng((self.seed, number))
        with torch.device("cpu"):  # Whatever the user's default is.
            samples = [self._sample(rng) for _ in range(self.batch_size)]
        return Pairs(*map(torch.stack, zip(*samples, strict=True)))

    def validation(self, examples: Sequence[Example]) -> list[Pairs]:
        """The middle of each image, with the same noise every time.

        White noise is from a third of the range, and simulated kinds take turns.
        """
        rng, level, result = np.random.default_rng(0), (2 * self.sigma[0] + self.sigma[1]) / 3, []
        kinds = cycle([name for name in self.noise or () if name != "none"] or ["none"])
        for example in examples:
            side = _VALIDATION_SIDES[example.clean.ndim - 1]
            starts = [max(n - side, 0) // 2 for n in example.clean.shape[1:]]
            middle = example.crop(*(slice(start, start + side) for start in starts))
            with torch.device("cpu"):
                if self.noise:
                    tensors = _pair(*simulate(KINDS[next(kinds)], middle.stacked()[0], Random(rng)))
                else:
                    tensors = _with_noise(middle.stacked(), example, level, rng)
            result.append(Pairs(*(x[None] for x in tensors)))
        return result

    def _sample(self, rng: np.random.Generator) -> Pairs:
        example = self.examples[int(rng.integers(len(self.examples)))]
        if self.noise:
            random = Random(rng)
            kind = choose_kind(self.noise, len(example.clean), random)
            soft = self.augment == "all" and random.chance(kind.soft)
            images = self._patch(example, rng, random.scale(1.3, 6) if soft else 1)
            if "none" in self.noise and _is_drawn(images[0]) and random.chance(0.4):
                kind = KINDS["none"]
            return _pair(*simulate(kind, images[0], random, defects=_DEFECTS))
        images = self._patch(example, rng)
        # Most of the effort goes to the lower half of a range, where photographs are.
        place = rng.random() if rng.random() < 0.2 else rng.triangular(0, 0.25, 1)
        sigma = self.sigma[0] + place * (self.sigma[1] - self.sigma[0])
        return _with_noise(images, example, sigma, rng)

    def _patch(self, example: Example, rng: np.random.Generator, zoom: float = 1) -> Tensor:
        vary = self.augment == "all" and example.noisy is None and example.clean.ndim == 3
        side, size = math.ceil(self.patch_size / zoom), example.clean.shape[1:]
        if vary and zoom == 1 and rng.random() < 0.2:
            # Shrinking undoes a JPEG's halved colour resolution, which other photographs lack.
            side = min(round(side * rng.uniform(1.2, 2)), *size)
        corner = [int(rng.integers(n - side + 1)) for n in size]
        images = example.crop(*(slice(start, start + side) for start in corner)).stacked()
        if side != self.patch_size:
            images = torch.nn.functional.interpolate(
                images, self.patch_size, mode="bicubic", antialias=True
            )
        if self.augment != "none":
            images = images.rot90(int(rng.integers(4)), (-2, -1))
            images = images.flip(-1) if rng.random() < 0.5 else images
        if vary and images.shape[1] == 3 and rng.random() < 0.2:
            images = _recolour(images, rng)
        return images.contiguous()


def _is_drawn(image: Tensor) -> bool:
    """Print and charts, which mostly come clean, are flat but for their strong edges."""
    steps = image.diff().abs().amax(0)
    return bool((steps < 1e-5).float().mean() > 0.3 and (steps > 0.2).float().mean() > 0.01)


def _recolour(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Other hues, and up to three times the saturation."""
    grey = images.mean(1, keepdim=True)
    saturated = grey + rng.uniform(1, 3) * (images[:, rng.permutation(3).tolist()] - grey)
    return saturated.clamp(min(0, images.min().item()), max(1, images.max().item()))
