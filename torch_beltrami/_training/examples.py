"""The one source of training examples: the user's images, paired, aligned and scaled on demand."""

import hashlib
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._restore.holes import fill
from .._restore.noise.maps import deviations, overall
from .._restore.summary import Summary
from .._restore.units import Units
from . import pairing
from .example import Example
from .sources import Entry, Frame, Images, Reader, partners

BUDGET = 256 << 20
"""The bytes of images that are kept in memory, if they were not there already."""
_SURVEYED = 24  # The units and the warnings come from this many evenly spaced examples.
_OTHER_UNITS = 30  # A floating image whose range is off by this factor has other units.


def evenly(items: Sequence[Any], count: int) -> list[Any]:
    count = min(count, len(items))
    return [items[i * len(items) // count] for i in range(count)]


def _per_channel(values: np.ndarray, ndim: int) -> Tensor:
    return torch.from_numpy(values).float().view(-1, *[1] * ndim)


class Examples:
    """A sequence of `Example`s. Without clean images, each noisy one is its own target.

    Attributes:
        units: Those of the clean and of the noisy images, in which the model sees them.
        at_once: How many examples fit in memory together.
        findings: The text of each warning that the data call for.
    """

    def __init__(
        self, reader: Reader, clean: Images | None, noisy: Images | None, pairs: Any, align: bool
    ) -> None:
        self._reader, self._align, self._dataset = reader, align, pairs
        self._kept: dict[int, Example] = {}
        self.estimates_noise = False
        self._entries: list[Sequence[Entry]] = []
        if pairs is None:
            roles = {"clean": clean, "noisy": noisy}
            sides = [reader.entries(role, x) for role, x in roles.items() if x is not None]
            if len(sides) == 2:
                sides[1] = partners(*sides)
            self._entries = list(zip(*sides, strict=True))
        elif not (hasattr(pairs, "__getitem__") and hasattr(pairs, "__len__") and len(pairs)):
            raise ValueError("pairs must be a Dataset or a list of (noisy, clean), and not empty")
        self._is_paired = pairs is not None or noisy is not None
        self._survey(evenly(range(len(self)), _SURVEYED))

    def __len__(self) -> int:
        return len(self._entries or self._dataset)

    def _name(self, i: int) -> str:
        return self._entries[i][0].name if self._entries else f"item {i}"

    def _frames(self, i: int) -> list[Frame]:
        if self._entries:
            frames = [entry.read() for entry in self._entries[i]]
        else:
            if not isinstance(item := self._dataset[i], tuple | list) or len(item) != 2:
                raise ValueError(f"item {i} of pairs must be (noisy, clean), got {item!r:.60}")
            options = self._reader.channel_axis, self._reader.missing
            frames = [self._reader.frame(f"item {i}", x, *options) for x in item[::-1]]
        if (shapes := [tuple(x.values.shape) for x in frames])[0] != shapes[-1]:
            raise ValueError(
                f"the pair {self._name(i)} is unequal: clean is {shapes[0]}, noisy is "
                f"{shapes[-1]}. Are the images in the same order?"
            )
        return [frames[0], frames[-1]][: 1 + self._is_paired]

    def _survey(self, chosen: list[int]) -> None:
        """Find the usual type and range of each side, and then how the two sides relate."""
        kinds = [
            [(x.dtype, x.range, len(x.values), x.values.nbytes) for x in self._frames(i)]
            for i in chosen
        ]
        self.dtypes, self._ranges = [], []
        for side in zip(*kinds, strict=True):
            self.dtypes.append(dtype := statistics.mode(x[0] for x in side))
            self._ranges.append(statistics.median_high(x[1] for x in side if x[0] == dtype))
        self._channels = max(x[0][2] for x in kinds)
        in_memory = bool(self._entries) and all(x.in_memory for x in self._entries[0])
        size = statistics.mean(sum(x[3] for x in pair) for pair in kinds)
        self.at_once = len(self) if in_memory else min(len(self), max(2, int(BUDGET / size)))
        self.units = (Units(0.0, self._ranges[0]),) * 2
        self.findings: list[str] = []
        if not self._is_paired or (self._entries and len(self._entries[0]) == 1):
            self._compares = False
            return
        self._compares = True
        self._shifts: dict[int, Any] = {}
        comparisons = [pairing.compare(self._aligned(i, self._unprepared(i))) for i in chosen]
        self._report(chosen, comparisons)
        if (found := pairing.correction(comparisons)) is not None and self._compares:
            gain, offset = (_per_channel(self._ranges[0] * x, self._reader.ndim) for x in found)
            self.units = self.units[0], Units(offset, gain)

    def _report(self, chosen: list[int], comparisons: list[pairing.Comparison]) -> None:
        if reason := pairing.mismatch([self._name(i) for i in chosen], comparisons):
            self._compares = False  # Any shift or gain would be one of chance.
            self.findings.append(
                f"the pairs do not seem to match: {reason}. Are both in the same order? From "
                "unmatched pairs a model learns only to blur"
            )
            return
        if 2 * sum(x.seems_swapped for x in comparisons) > len(comparisons):
            self.findings.append(
                "the clean images are noisier than the noisy ones, so they seem to be swapped; "
                "the order is fit(model, clean, noisy), and (noisy, clean) in the items of pairs"
            )
        if shifts := {i: x for i, x in self._shifts.items() if x is not None}:
            largest = max(shifts, key=lambda i: np.linalg.norm(shifts[i]))
            amounts = ", ".join(f"{x + 0:.2f}" for x in shifts[largest])
            self.findings.append(
                f"in {len(shifts)} of {len(chosen)} pairs that were looked at, the noisy image is "
                f"shifted against the clean one, at most by ({amounts}) pixels in "
                f"{self._name(largest)}; every such shift is undone, unless you pass align=False"
            )

    def _unprepared(self, i: int) -> Example:
        frames, units = self._frames(i), []
        if len(frames[0].values) not in (self._channels, 1 if self._channels == 3 else None):
            counts = sorted([len(frames[0].values), self._channels])
            raise ValueError(f"the images differ in their number of channels: {counts}")
        for frame, dtype, span, usual in zip(
            frames, self.dtypes, self._ranges, self.units, strict=False
        ):
            factor = frame.range / span
            near = 1 / _OTHER_UNITS < factor < _OTHER_UNITS
            alike = near if dtype.is_floating_point or frame.dtype != dtype else True
            eight_bits = torch.uint8 in (dtype, frame.dtype) and frame.dtype != dtype
            factor = 1 if alike and not eight_bits else factor
            units.append(Units(factor * usual.offset, factor * usual.scale))
        # Grey photographs may be among colour ones.
        clean, *noisy = (x.values.expand(self._channels, *x.values.shape[1:]) for x in frames)
        return Example(clean, noisy[0] if noisy else None, (units[0], units[-1]))

    def _aligned(self, i: int, example: Example) -> Example:
        if self._dataset is not None:  # Its items may differ each time that they are read.
            self._shifts = self._shifts if len(self._shifts) < _SURVEYED else {}
            self._shifts.pop(i, None)
        if i not in self._shifts:
            self._shifts[i] = pairing.find_shift(example) if self._align else None
        return example if self._shifts[i] is None else example.shifted(self._shifts[i])

    def __getitem__(self, i: int) -> Example:
        if (example := self._kept.pop(i, None)) is None:
            example = self._prepare(i)
        if self._dataset is None:
            self._kept[i] = example
            if len(self._kept) > self.at_once:
                del self._kept[next(iter(self._kept))]
        return example

    def _prepare(self, i: int) -> Example:
        example = self._unprepared(i)
        if self._compares:
            example = self._aligned(i, example)
            # The target takes up this pair's own difference in brightness. The input stays as the
            # model will get it in use.
            if (found := pairing.correction([pairing.compare(example)])) is not None:
                gain, offset = (_per_channel(x, self._reader.ndim) for x in found)
                own, noisy = example.units
                units = Units(own.offset - offset * own.scale / gain, own.scale / gain)
                example = replace(example, units=(units, noisy))
        if self.estimates_noise and example.noisy is not None:
            # In use the true error is unknown, so a network learns with the estimate.
            noisy_image, scale = example.noisy, float(example.units[1].scale_on_cpu.mean())
            image = fill(noisy_image, noisy_image.isnan())
            sigma = overall(deviations(image, image.device)).item()
            span = Units.for_white_noise(Summary.of(image), sigma, self._reader.data_range).scale
            example = replace(example, estimate=(sigma / scale, float(span) / scale))
        return example

    def fingerprint(self, chosen: Sequence[int], rows: slice) -> str:
        """Of those examples as they were given, for a checkpoint to be matched with."""
        digest = hashlib.sha256()
        for frames in map(self._frames, chosen):
            clean, *noisy = (x.values.expand(self._channels, *x.values.shape[1:]) for x in frames)
            example = Example(
                clean, noisy[0] if noisy else None, (Units(0.0, frames[0].range),) * 2
            )
            sparse = example.crop(rows).crop(slice(None, None, 4), slice(None, None, 4))
            digest.update(sparse.stacked().numpy().tobytes())
        return digest.hexdigest()[:16]


class Part:
    """Some of the examples, or some rows of the only one."""

    def __init__(self, examples: Any, chosen: Sequence[int], rows: slice = slice(None)) -> None:
        self.examples, self.chosen, self.rows = examples, chosen, rows
        self._only = examples[0].crop(rows) if rows != slice(None) else None

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, i: int) -> Example:
        number = self.chosen[i]
        return self._only or self.examples[number]


def split(examples: Any, share: float) -> tuple[Part, Part]:
    """Hold out evenly spaced images; of a single image, the last rows, or slices of a volume."""
    total = len(examples)
    if total == 1 and share:
        if (height := examples[0].size[0]) < 2:
            raise ValueError("one row of one image leaves nothing to validate on; use validation=0")
        cut = min(max(round(height * (1 - share)), 1), height - 1)
        return Part(examples, [0], slice(cut)), Part(examples, [0], slice(cut, None))
    held = evenly(range(total), min(max(round(share * total), 1), total - 1) if share else 0)
    return Part(examples, np.setdiff1d(np.arange(total), held).tolist()), Part(examples, held)
