"""Which channels of an image are filtered together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .images import widen
from .summary import BLOCK, Summary, block_means

_UNEQUAL = 4.0  # The channels of a photograph differ by less in their typical difference.
_ALIKE = 0.5  # The edges of a photograph's channels correlate by 0.7 or more.
_LEAST_BLOCKS = 6  # Along each side. With fewer, unrelated edges correlate by chance.
_VISIBLE = 0.8  # In typical differences. Noise alone gives the blocks' edges about 0.2.
_SHARED_NOISE = 0.1  # Independent noise gives a correlation within 0.03 of zero.


class Group(NamedTuple):
    """Channels that are filtered together."""

    channels: tuple[int, ...]
    copies: bool = False
    """Whether they are all equal, so that the first stands for them."""
    gains: Tensor | None = None
    """The relative ranges of channels that show one scene in different units."""

    @classmethod
    def all(cls, image: Tensor, *, copies: bool = False) -> "Group":
        return cls(tuple(range(len(image))), copies)

    def read(self, image: Tensor) -> Tensor:
        """The channels to filter: a view if they are neighbours, and otherwise a copy."""
        wanted = self.channels[:1] if self.copies else self.channels
        if wanted[-1] - wanted[0] == len(wanted) - 1:
            return image[wanted[0] : wanted[-1] + 1]
        return torch.stack([image[c] for c in wanted])

    def summary(self, whole: Summary) -> Summary:
        """That of the channels which `read` gives."""
        return whole[self.channels[:1] if self.copies else self.channels]

    def write(self, image: Tensor, result: Tensor) -> None:
        for i, c in enumerate(self.channels):
            image[c].copy_(result[0 if self.copies else i])

    def __str__(self) -> str:
        first, *others = self.channels
        if len(others) > 1 and others[-1] - first == len(others):
            return f"channels {first} to {others[-1]}" + ", which are equal" * self.copies
        return f"channel{'s' * bool(others)} {', '.join(map(str, self.channels))}"


def separately(image: Tensor) -> list[Group]:
    return [Group((c,)) for c in range(len(image))]


def is_grey(image: Tensor, summary: Summary) -> bool:
    """Grey stored as RGB has the same noise in every channel."""
    alike = bool((summary.values == summary.values[0]).all())
    return alike and all(torch.equal(image[0], channel) for channel in image[1:])


def by_count(image: Tensor, summary: Summary, together: int = 3) -> list[Group]:
    """All channels at once if they are that many, and otherwise one by one."""
    if is_grey(image, summary):
        return [Group.all(image, copies=True)]
    return [Group.all(image)] if len(image) == together else separately(image)


def by_content(image: Tensor, summary: Summary) -> list[Group]:
    """As `by_count`, but three channels that show different things are no photograph."""
    groups = by_count(image, summary)
    if len(groups[0].read(image)) != 3:
        return groups
    steps = [channel.median_difference for channel in summary.each()]
    unequal = max(steps) > _UNEQUAL * min(steps)
    if min(image.shape[1:]) < _LEAST_BLOCKS * BLOCK or min(steps) == 0:
        return separately(image) if unequal else groups
    edges = _coarse_edges(summary.blocks, steps)
    alike, contrast = likeness(edges)[[0, 0, 1], [1, 2, 2]], edges.std(1, ddof=1)
    if not unequal:  # Where noise hides all edges, there is no telling.
        unrelated = alike.max() < _ALIKE and contrast.max() > _VISIBLE and not _share_noise(image)
        return separately(image) if unrelated else groups
    if alike.min() < _ALIKE:
        return separately(image)
    gains = torch.from_numpy(contrast * steps / (contrast * steps).max())
    gains = gains.to(widen(image[:, :1, :1]).dtype).to(image.device)
    return [groups[0]._replace(gains=gains[:, None, None])]


def by_likeness(image: Tensor, summary: Summary) -> list[Group]:
    """For any number of channels: those are together that a chain of like edges connects."""
    block = min(BLOCK, min(image.shape[1:]) // (2 * _LEAST_BLOCKS))
    if is_grey(image, summary) or not block:
        return by_count(image, summary, 1)
    steps = [channel.median_difference or 1.0 for channel in summary.each()]
    means = block_means(image, (block, block)).cpu().numpy()
    linked = (likeness(_coarse_edges(means, steps)) > _ALIKE) | np.eye(len(image), dtype=bool)
    for _ in range(len(image).bit_length()):
        linked = linked.astype(np.float32) @ linked.astype(np.float32) > 0
    return [Group(x) for x in dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked)]


def likeness(edges: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.abs(np.nan_to_num(np.corrcoef(edges)))


def _share_noise(image: Tensor) -> bool:
    """Demosaicing ties the channels' finest steps together, even where the scene has no edge."""
    signs = widen(image[:, :: max(1, image.shape[1] // 128)]).diff().sign().flatten(1)
    return bool(torch.corrcoef(signs).nan_to_num().min() > _SHARED_NOISE)


def _coarse_edges(means: np.ndarray, steps: Sequence[float]) -> np.ndarray:
    """(C, count): differences between the means of blocks, in each channel's typical difference.

    Blocks hold little noise. The largest 2 % are clipped, so that a lamp does not decide alone.
    """
    edges = np.hstack([np.diff(means, axis=axis).reshape(len(means), -1) for axis in (1, 2)])
    edges = edges / np.array(steps)[:, None]
    place = round(0.98 * edges.shape[1]) - 1
    strong = np.partition(np.abs(edges), place, 1)[:, place, None]
    return np.clip(edges, -strong, strong)
