"""The one source of training examples: reading, pairing and scaling images, and their split."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._atomic import PathLike
from .._restore.images import ChannelAxis, unpack, widen
from .._restore.noise.maps import deviations, overall
from .._restore.summary import Summary
from .._restore.units import Units, nominal_range

Images = PathLike | Iterable[Any]


@dataclass(frozen=True)
class Example:
    """Images stay (C, *spatial) in their own dtype. Divided by `scale`, they span about [0, 1]."""

    clean: Tensor
    noisy: Tensor | None
    scale: float
    estimate: tuple[float, float] | None = None
    """For a pair, the noise and the range that `denoise` would give a network, over `scale`."""

    def crop(self, *ranges: slice) -> "Example":
        index = (slice(None), *ranges)
        return replace(
            self, clean=self.clean[index], noisy=None if self.noisy is None else self.noisy[index]
        )

    def stacked(self) -> Tensor:
        images = [self.clean] if self.noisy is None else [self.clean, self.noisy]
        return torch.stack([(widen(x) / self.scale).float() for x in images])


def _gather(role: str, images: Images, ndim: int) -> dict[str, Tensor]:
    """(C, *spatial) tensors by name."""
    axis: ChannelAxis
    named: dict[str, Any]
    if isinstance(images, str | os.PathLike):
        from .._files.formats import read_folder  # Loads the codecs.

        named, axis = read_folder(Path(images), ndim), -1
    else:
        named, axis = {f"image {i}": image for i, image in enumerate(images)}, "auto"
    if not named:
        place = images if isinstance(images, str | os.PathLike) else "the list"
        raise ValueError(f"there are no {role} images in {place}")
    result: dict[str, Tensor] = {}
    for name, image in named.items():
        try:
            pixels = unpack(image, axis, ndim=ndim)
            if pixels.holes is not None:
                raise ValueError("it has missing samples; cut out parts that have none")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{role} {name}: {error}") from error
        result |= {f"{name} ({i})" if i else name: x for i, x in enumerate(pixels.values.cpu())}
    return result


def read_examples(
    clean: Images | None, noisy: Images | None, data_range: float | None, ndim: int
) -> Iterator[Example]:
    """Without clean images, each noisy one is its own target."""
    targets = {} if clean is None else _gather("clean", clean, ndim)
    sources = None if noisy is None else _gather("noisy", noisy, ndim)
    targets = targets or sources or {}
    if sources is not None and (alone := sorted(targets.keys() ^ sources.keys())):
        role = "noisy" if alone[0] in targets else "clean"
        raise ValueError(f"{alone[0]} has no {role} partner ({len(alone)} unmatched in all)")
    channels = {len(image) for image in targets.values()}
    if len(channels) > 1 and channels != {1, 3}:
        raise ValueError(f"the images differ in their number of channels: {sorted(channels)}")
    for name, target in targets.items():
        shape = (max(channels), *[-1] * ndim)  # Grey photographs may be among colour ones.
        source = None
        if sources is not None:
            if _kind(target) != _kind(sources[name]):
                raise ValueError(
                    f"the pair {name} is unequal: clean is {_kind(target)}, "
                    f"noisy is {_kind(sources[name])}"
                )
            source = sources[name].expand(shape)
        yield Example(target.expand(shape), source, nominal_range(target, data_range))


def with_estimated_noise(example: Example, data_range: float | None) -> Example:
    """In use the true error is unknown, so a network learns with the estimate."""
    assert example.noisy is not None
    sigma = overall(deviations(example.noisy, example.noisy.device)).item()
    span = float(Units.for_white_noise(Summary.of(example.noisy), sigma, data_range).scale)
    return replace(example, estimate=(sigma / example.scale, span / example.scale))


def _kind(image: Tensor) -> str:
    return f"{tuple(image.shape)} {'float' if image.is_floating_point() else image.dtype}"


def split(examples: Sequence[Example], share: float) -> tuple[list[Example], list[Example]]:
    """Hold out evenly spaced images; of a single image, the last rows, or slices of a volume."""
    if share == 0:
        return list(examples), []
    if len(examples) == 1:
        height, everything = examples[0].clean.shape[1], slice(None)
        if height < 2:
            raise ValueError("one row of one image leaves nothing to validate on; use validation=0")
        cut = min(max(round(height * (1 - share)), 1), height - 1)
        parts = [examples[0].crop(rows, everything) for rows in (slice(cut), slice(cut, None))]
        return parts[:1], parts[1:]
    count = min(max(round(share * len(examples)), 1), len(examples) - 1)
    held = {i * len(examples) // count for i in range(count)}
    return [x for i, x in enumerate(examples) if i not in held], [examples[i] for i in sorted(held)]


def fingerprint(examples: Sequence[Example]) -> str:
    digest = hashlib.sha256()
    for example in examples:
        digest.update(
            example.crop(slice(None, None, 4), slice(None, None, 4)).stacked().numpy().tobytes()
        )
    return digest.hexdigest()[:16]
