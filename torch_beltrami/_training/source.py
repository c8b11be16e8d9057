"""The user's images in pairs, as they were given, each read when it is asked for."""

import hashlib
from collections.abc import Sequence
from typing import Any

from .._restore.units import Units
from .example import Example
from .names import partners
from .reader import Entry, Frame, Images, Reader


class Source:
    """Each item is a clean frame and, if there are pairs, a noisy one.

    Attributes:
        is_paired: Whether there are two kinds of image.
        repeats: Whether an item is the same each time that it is read. A dataset's may not be.
        scenes: For each item, the number of the first that has the same clean image.
    """

    def __init__(
        self, reader: Reader, clean: Images | None, noisy: Images | None, pairs: Any = None
    ) -> None:
        self.reader, self._dataset, self.repeats = reader, pairs, pairs is None
        self._entries: list[Sequence[Entry]] = []
        if pairs is None:
            roles = {"clean": clean, "noisy": noisy}
            sides = [reader.entries(role, x) for role, x in roles.items() if x is not None]
            self._entries = [*partners(*sides)] if len(sides) == 2 else [[x] for x in sides[0]]
        elif not (hasattr(pairs, "__getitem__") and hasattr(pairs, "__len__") and len(pairs)):
            raise ValueError("pairs must be a Dataset or a list of (noisy, clean), and not empty")
        self.is_paired = not self._entries or len(self._entries[0]) == 2
        self._is_own_target = clean is None and pairs is None
        self.in_memory = self.repeats and all(x.in_memory for x in self._entries[0])
        first: dict[int, int] = {}
        scenes = [first.setdefault(id(x[0]), i) for i, x in enumerate(self._entries)]
        self.scenes: Sequence[int] = scenes or range(len(self))

    def __len__(self) -> int:
        return len(self._entries or self._dataset)

    def name(self, i: int) -> str:
        return self._entries[i][0].name if self._entries else f"item {i}"

    def frames(self, i: int) -> list[Frame]:
        """Without clean images, each noisy one is its own target."""
        if self._entries:
            frames = [entry.read() for entry in self._entries[i]]
        else:
            if not isinstance(item := self._dataset[i], tuple | list) or len(item) != 2:
                raise ValueError(f"item {i} of pairs must be (noisy, clean), got {item!r:.60}")
            options = self.reader.channel_axis, self.reader.missing
            frames = [self.reader.frame(f"item {i}", x, *options) for x in item[::-1]]
        if (shapes := [tuple(x.values.shape) for x in frames])[0] != shapes[-1]:
            raise ValueError(
                f"the pair {self.name(i)} is unequal: clean is {shapes[0]}, noisy is "
                f"{shapes[-1]}. Are the images in the same order?"
            )
        return frames * (1 + self._is_own_target)

    def fingerprint(self, chosen: Sequence[int], rows: slice, channels: int) -> str:
        """Of those items, for a checkpoint to be matched with."""
        digest = hashlib.sha256()
        for frames in map(self.frames, chosen):
            example = example_of(frames, channels, [Units(0.0, frames[0].range)])
            sparse = example.crop(rows).crop(slice(None, None, 4), slice(None, None, 4))
            digest.update(sparse.stacked().numpy().tobytes())
        return digest.hexdigest()[:16]


def example_of(frames: Sequence[Frame], channels: int, units: Sequence[Units]) -> Example:
    """Grey photographs may be among colour ones."""
    if len(frames[0].values) not in (channels, 1 if channels == 3 else None):
        counts = sorted([len(frames[0].values), channels])
        raise ValueError(f"the images differ in their number of channels: {counts}")
    clean, *noisy = (x.values.expand(channels, *x.values.shape[1:]) for x in frames)
    return Example(clean, noisy[0] if noisy else None, (units[0], units[-1]))
