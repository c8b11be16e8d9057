"""The one source of training examples: the user's images, aligned and scaled on demand."""

from collections.abc import Mapping
from dataclasses import replace

from .._restore.holes import fill
from .._restore.noise.maps import deviations, overall
from .._restore.summary import Summary
from .._restore.units import Units
from . import pairing
from .example import Example, Look
from .source import Source
from .survey import Survey

BUDGET = 256 << 20
"""The bytes of images that are kept in memory, if they were not there already."""


class Examples:
    """A sequence of `Example`s, of which the latest are cached.

    Attributes:
        at_once: How many fit in memory together.
        are_cached: Whether all are read only once.
    """

    def __init__(self, source: Source, survey: Survey, estimates_noise: bool) -> None:
        self.source, self.survey, self._estimates_noise = source, survey, estimates_noise
        fitting = len(source) if source.in_memory else max(2, int(BUDGET / survey.size))
        self.at_once = min(len(source), fitting)
        self.are_cached = self.at_once == len(source) and source.repeats
        self._kept: dict[int, Example] = {}
        self._shifts = dict(survey.shifts)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, i: int) -> Example:
        if (example := self._kept.pop(i, None)) is None:
            example = self._prepared(i)
        if self.source.repeats:
            self._kept[i] = example
            if len(self._kept) > self.at_once:
                del self._kept[next(iter(self._kept))]
        return example

    def looks(self) -> Mapping[int, Look]:
        """Of all, if that takes no further reading, and otherwise of those that were surveyed."""
        return {i: self[i].look for i in range(len(self))} if self.are_cached else self.survey.looks

    def _prepared(self, i: int) -> Example:
        example = self.survey.read(self.source, i)
        if self.survey.aligns:
            shift = self._shifts[i] if i in self._shifts else pairing.find_shift(example)
            self._shifts.update({i: shift} if self.source.repeats else {})
            example = example.shifted(shift)
        if self.survey.levels:
            example = pairing.levelled(example, self.survey.has_gain)
        if self._estimates_noise and example.noisy is not None:
            example = _with_estimate(example, self.source.reader.data_range)
        return example


def _with_estimate(example: Example, data_range: float | None) -> Example:
    """In use the true error is unknown, so a network learns with the estimate."""
    assert example.noisy is not None
    image = fill(example.noisy, example.noisy.isnan())
    sigma = overall(deviations(image, image.device)).item()
    span = Units.for_white_noise(Summary.of(image), sigma, data_range).scale
    scale = float(example.units[1].scale_on_cpu.mean())
    return replace(example, estimate=(sigma / scale, float(span) / scale))
