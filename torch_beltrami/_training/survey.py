"""What a few evenly spaced examples say of all: their units, how the pairs relate, and mistakes."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from .._restore.units import Units, conversion
from . import pairing
from .example import Example, Look
from .source import Source, example_of

FEW = 24
"""So many examples stand for all."""
_CLEAN = 0.05  # See `Comparison.own_noise`. SIDD's pairs have 0.00, PolyU's 0.2, two shots 0.5.


def evenly(items: Sequence[Any], count: int) -> list[Any]:
    count = min(count, len(items))
    return [items[i * len(items) // count] for i in range(count)]


@dataclass(frozen=True)
class Survey:
    dtypes: tuple[torch.dtype, ...]
    """The usual type of the clean images, and of the noisy ones if there are any."""
    ranges: tuple[float, ...]
    """Their usual spans from black to white."""
    units: tuple[Units, Units]
    """Those of the clean and of the noisy images, in which the model sees them."""
    channels: int
    spacing: tuple[float, ...] | None
    """What the files declare, in units of the finest axis."""
    size: float
    """The bytes of an example."""
    looks: Mapping[int, Look]
    aligns: bool = False
    """Whether each pair's shift is to be undone."""
    levels: bool = False
    """Whether each pair's own difference in brightness is to be undone."""
    has_gain: bool = False
    """Whether the exposures of the two sides differ."""
    has_clean_targets: bool = True
    """Whether the clean images have next to no noise of their own."""
    shifts: Mapping[int, np.ndarray | None] = field(default_factory=dict)
    """Of the pairs that were looked at."""
    findings: tuple[str, ...] = ()
    """The text of each warning that the data call for."""

    def read(self, source: Source, i: int) -> Example:
        """An item in these units, and not yet aligned."""
        frames = source.frames(i)
        sides = zip(frames, self.dtypes, self.ranges, self.units, strict=False)
        units = [x.times(conversion(f.dtype, f.range, dtype, span)) for f, dtype, span, x in sides]
        return example_of(frames, self.channels, units)


def of_images(source: Source) -> Survey:
    """The usual type and range of each side."""
    kinds, looks = [], {}
    for i in evenly(range(len(source)), FEW):
        frames = source.frames(i)
        kinds.append(
            [(x.dtype, x.range, len(x.values), x.values.nbytes, x.spacing) for x in frames]
        )
        looks[i] = example_of(frames, len(frames[0].values), [Units(0.0, 1.0)]).look
    dtypes, ranges = [], []
    for side in zip(*kinds, strict=True):
        dtypes.append(dtype := statistics.mode(x[0] for x in side))
        ranges.append(statistics.median_high(x[1] for x in side if x[0] == dtype))
    spacings = [x[4] for pair in kinds for x in pair if x[4]]
    return Survey(
        dtypes=tuple(dtypes),
        ranges=tuple(ranges),
        units=(Units(0.0, ranges[0]),) * 2,
        channels=max(x[0][2] for x in kinds),
        spacing=statistics.mode(spacings) if spacings else None,
        size=statistics.mean(sum(x[3] for x in pair) for pair in kinds),
        looks=looks,
    )


def of_pairs(source: Source, images: Survey, align: bool, gain: bool) -> Survey:
    """With how the two sides relate."""
    shifts, compared = {}, {}
    for i in evenly(range(len(source)), FEW):
        example = images.read(source, i)
        shifts[i] = pairing.find_shift(example) if align else None
        if not example.is_blank:
            compared[i] = pairing.compare(example.shifted(shifts[i]))
    compared = compared or {i: pairing.compare(images.read(source, i)) for i in shifts}
    comparisons = list(compared.values())
    if reason := pairing.mismatch([source.name(i) for i in compared], comparisons):
        text = (
            f"the pairs do not seem to match: {reason}. Are both in the same order? From "
            "unmatched pairs a model learns only to blur"
        )
        return replace(images, findings=(text,))  # Any shift or gain would be one of chance.
    clean, noisy = images.units
    if (found := pairing.common_exposure(comparisons) if gain else None) is not None:
        scale, offset = (pairing.per_channel(images.ranges[0] * x, example) for x in found)
        noisy = Units(offset, scale)
    elif not gain:
        noisy = noisy.times(
            conversion(images.dtypes[1], images.ranges[1], images.dtypes[0], images.ranges[0])
        )
    return replace(
        images,
        units=(clean, noisy),
        aligns=align,
        levels=gain,
        has_gain=found is not None,
        has_clean_targets=statistics.median(x.own_noise for x in comparisons) < _CLEAN,
        shifts=shifts if source.repeats else {},
        findings=tuple(_findings(source, shifts, comparisons)),
    )


def _findings(
    source: Source, shifts: Mapping[int, Any], comparisons: Sequence[pairing.Comparison]
) -> Iterator[str]:
    if 2 * sum(x.seems_swapped for x in comparisons) > len(comparisons):
        yield (
            "the clean images are noisier than the noisy ones, so they seem to be swapped; "
            "the order is fit(model, clean, noisy), and (noisy, clean) in the items of pairs"
        )
    if 2 * sum(x.seems_reversed for x in comparisons) > len(comparisons):
        yield (
            "the channels of the clean and the noisy images seem to be in opposite orders, such as "
            "RGB and OpenCV's BGR; reverse those of one side"
        )
    if moved := {i: x for i, x in shifts.items() if x is not None}:
        largest = max(moved, key=lambda i: np.linalg.norm(moved[i]))
        amounts = ", ".join(f"{x + 0:.2f}" for x in moved[largest])
        yield (
            f"in {len(moved)} of {len(shifts)} pairs that were looked at, the noisy image is "
            f"shifted against the clean one, at most by ({amounts}) pixels in "
            f"{source.name(largest)}; every such shift is undone, unless you pass align=False"
        )
