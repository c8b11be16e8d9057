"""Which examples are trained on, which are held out, and which are of no use."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .example import Example, Look
from .survey import evenly

_SLIVER = 4  # An image is one if it is this many times narrower than a patch and than most others.
_LEAST_HELD_OUT = 3  # So many outvote an unusual one, but a quarter of the scenes is enough.


class Part:
    """Some of the examples, or some rows of each."""

    def __init__(self, examples: Any, chosen: Sequence[int], rows: slice = slice(None)) -> None:
        self.examples, self.chosen, self.rows = examples, chosen, rows
        self._only = examples[chosen[0]].crop(rows) if len(chosen) == 1 else None

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, i: int) -> Example:
        number = self.chosen[i]
        if self.rows == slice(None):
            return self.examples[number]
        return self._only or self.examples[number].crop(self.rows)

    def some(self, count: int) -> Iterator[Example]:
        """Evenly spaced examples, each read when its turn comes."""
        return (self[i] for i in evenly(range(len(self)), count))


def useless(looks: Mapping[int, Look], patch_size: int) -> dict[int, str]:
    """Among these examples, those that would only disturb, each with the reason."""
    least = min(patch_size, statistics.median_high(x for x, _ in looks.values())) / _SLIVER
    blank = [i for i, (_, is_blank) in looks.items() if is_blank]
    found = {i: "its clean image is blank" for i in blank if 2 * len(blank) <= len(looks)}
    found |= {i: f"it is only {n} samples wide" for i, (n, _) in looks.items() if n < least}
    return found if len(found) < len(looks) else {}


def split(usable: Part, scenes: Sequence[int], share: float, outvoting: bool) -> tuple[Part, Part]:
    """Hold out evenly spaced scenes; of a single scene, the last rows, or slices of a volume."""
    examples, chosen = usable.examples, usable.chosen
    total = len(distinct := list(dict.fromkeys(scenes[i] for i in chosen)))
    if total == 1 and share:
        if (height := usable[0].size[0]) < 2:
            raise ValueError("one row of one image leaves nothing to validate on; use validation=0")
        cut = min(max(round(height * (1 - share)), 1), height - 1)
        return Part(examples, chosen, slice(cut)), Part(examples, chosen, slice(cut, None))
    least = min(_LEAST_HELD_OUT, total // 4) * outvoting
    count = min(max(round(share * total), least, 1), total - 1) if share else 0
    held = set(evenly(distinct, count))
    training, held_out = ([i for i in chosen if (scenes[i] in held) == x] for x in (False, True))
    return Part(examples, training), Part(examples, held_out)
