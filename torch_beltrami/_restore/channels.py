"""Which channels of an image are filtered together, and in which units."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .images import widen
from .ranges import quantiles, typical_step
from .tiling import Units

_STEPS_IN_RANGE = 30  # The range of a training picture, in its typical neighbour differences.
_LIMIT = 1e5  # Squares of differences must not overflow in float32.
_UNEQUAL = 4.0  # The channels of a photograph differ by less in their typical difference.
_ALIKE = 0.5  # The edges of a photograph's channels correlate by 0.7 or more.
_BLOCK = 8  # Edges are compared between the means of such blocks, which hold little noise.
_LEAST_BLOCKS = 6  # Along each side. With fewer, unrelated edges correlate by chance.
_VISIBLE = 0.8  # In typical differences. Noise alone gives the blocks' edges about 0.2.
_SHARED_GRAIN = 0.1  # Independent noise gives a correlation within 0.03 of zero.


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


def is_grey(image: Tensor) -> bool:
    """Grey stored as RGB has the same noise in every channel."""
    return all(torch.equal(image[0], channel) for channel in image[1:])


def by_count(image: Tensor, together: int = 3) -> list[Group]:
    """All channels at once if they are that many, and otherwise one by one."""
    if is_grey(image):
        return [Group.all(image, copies=True)]
    return [Group.all(image)] if len(image) == together else separately(image)


def by_content(image: Tensor) -> list[Group]:
    """As `by_count`, but three channels that show different things are no photograph."""
    groups = by_count(image)
    if len(groups[0].read(image)) != 3:
        return groups
    steps = [typical_step(channel) for channel in image.split(1)]
    unequal = max(steps) > _UNEQUAL * min(steps)
    if min(image.shape[1:]) < _LEAST_BLOCKS * _BLOCK or min(steps) == 0:
        return separately(image) if unequal else groups
    edges = _coarse_edges(image, steps, _BLOCK)
    alike, contrast = _likeness(edges)[[0, 0, 1], [1, 2, 2]], edges.std(1)
    if not unequal:  # Where noise hides all edges, there is no telling.
        unrelated = alike.max() < _ALIKE and contrast.max() > _VISIBLE and not _share_grain(image)
        return separately(image) if unrelated else groups
    if alike.min() < _ALIKE:
        return separately(image)
    gains = contrast * contrast.new_tensor(steps)
    gains = (gains / gains.max()).to(widen(image[:, :1, :1]))
    return [groups[0]._replace(gains=gains[:, None, None])]


def by_likeness(image: Tensor) -> list[Group]:
    """For any number of channels: those are together that a chain of like edges connects."""
    block = min(_BLOCK, min(image.shape[1:]) // (2 * _LEAST_BLOCKS))
    if is_grey(image) or not block:
        return by_count(image, 1)
    steps = [typical_step(channel) or 1.0 for channel in image.split(1)]
    linked = _likeness(_coarse_edges(image, steps, block)) > _ALIKE
    linked |= torch.eye(len(image), dtype=torch.bool, device="cpu")
    for _ in range(len(image).bit_length()):
        linked = linked.float() @ linked.float() > 0
    return [Group(x) for x in dict.fromkeys(tuple(row.nonzero()[:, 0].tolist()) for row in linked)]


def _likeness(edges: Tensor) -> Tensor:
    return torch.corrcoef(edges).nan_to_num().abs()


def _share_grain(image: Tensor) -> bool:
    """Demosaicing ties the channels' finest steps together, even where the scene has no edge."""
    signs = widen(image[:, :: max(1, image.shape[1] // 128)]).diff().sign().flatten(1)
    return bool(torch.corrcoef(signs).nan_to_num().min() > _SHARED_GRAIN)


def _coarse_edges(image: Tensor, steps: Sequence[float], block: int) -> Tensor:
    """(C, count): differences between neighbouring blocks, in each channel's typical difference.

    The largest 2 % are clipped, so that a lamp or a frame does not decide alone.
    """
    strips = [rows for rows in image.split(32 * block, 1) if rows.shape[1] >= block]
    means = torch.cat([F.avg_pool2d(widen(rows), block) for rows in strips], 1)
    edges = torch.cat([means.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).cpu().double()
    edges = edges / edges.new_tensor(steps)[:, None]
    strong = edges.abs().kthvalue(round(0.98 * edges.shape[1]), 1, keepdim=True).values
    return edges.clamp(-strong, strong)


def own_units(image: Tensor, gains: Tensor | None = None) -> Units | None:
    """For a blind network, which needs only what float32 holds well. None if all is flat."""
    if gains is None:
        step = typical_step(image)
        return Units(quantiles(image, 0.5)[0], _STEPS_IN_RANGE * step, _LIMIT) if step else None
    middles = gains.new_tensor([quantiles(channel, 0.5) for channel in image.split(1)])
    step = typical_step(image[int(gains.argmax())][None])
    return Units(middles[..., None], _STEPS_IN_RANGE * step * gains, _LIMIT)
