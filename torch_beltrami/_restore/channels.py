"""Which channels of an image are filtered together, and in which units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .images import widen
from .ranges import quantiles, typical_step
from .tiling import Units

_STEPS_IN_RANGE = 30  # About as in the pictures that the networks know.
_LIMIT = 1e5  # Squares of differences must not overflow in float32.
_UNEQUAL = 4.0  # The channels of a photograph differ by less in their typical step.
_ALIKE = 0.5  # The edges of its channels correlate by 0.7 or more.


class Group(NamedTuple):
    source: slice
    target: slice
    gains: Tensor | None = None
    """The relative ranges of channels that show one scene in different units."""


def separately(image: Tensor) -> list[Group]:
    return [Group(slice(c, c + 1), slice(c, c + 1)) for c in range(len(image))]


def is_grey(image: Tensor) -> bool:
    """Grey stored as RGB has the same noise in every channel."""
    return all(torch.equal(image[0], channel) for channel in image[1:])


def by_count(image: Tensor, together: int = 3) -> list[Group]:
    """All channels at once if they are that many, and otherwise one by one."""
    if is_grey(image):
        return [Group(slice(1), slice(None))]
    return [Group(slice(None), slice(None))] if len(image) == together else separately(image)


def by_content(image: Tensor) -> list[Group]:
    """As `by_count`, but three channels that show different things are no photograph."""
    groups = by_count(image)
    if len(image[groups[0].source]) != 3:
        return groups
    steps = [typical_step(channel) for channel in image.split(1)]
    unequal = max(steps) > _UNEQUAL * min(steps)
    if min(image.shape[1:]) < 48 or min(steps) == 0:
        return separately(image) if unequal else groups
    edges = (
        _coarse_edges(image).cpu().double()
        / torch.tensor(steps, dtype=torch.float64, device="cpu")[:, None]
    )
    strong = edges.abs().kthvalue(round(0.98 * edges.shape[1]), 1, keepdim=True).values
    edges = edges.clamp(-strong, strong)
    alike, contrast = torch.corrcoef(edges).nan_to_num().abs()[[0, 0, 1], [1, 2, 2]], edges.std(1)
    if not unequal:  # Where noise hides all edges, there is no telling.
        unrelated = alike.max() < _ALIKE and contrast.max() > 0.8 and not _share_grain(image)
        return separately(image) if unrelated else groups
    if alike.min() < _ALIKE:
        return separately(image)
    gains = contrast * contrast.new_tensor(steps)
    gains = (gains / gains.max()).to(widen(image[:, :1, :1]))
    return [groups[0]._replace(gains=gains[:, None, None])]


def _share_grain(image: Tensor) -> bool:
    """Demosaicing ties the channels' finest steps together, even where the scene has no edge."""
    signs = widen(image[:, :: max(1, image.shape[1] // 128)]).diff().sign().flatten(1)
    return bool(torch.corrcoef(signs).nan_to_num().min() > 0.1)


def _coarse_edges(image: Tensor) -> Tensor:
    """(C, count): differences between neighbouring blocks, in which little noise is left."""
    strips = [rows for rows in image.split(256, 1) if rows.shape[1] >= 8]
    means = torch.cat([F.avg_pool2d(widen(rows), 8) for rows in strips], 1)
    return torch.cat([means.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)


def own_units(image: Tensor, gains: Tensor | None = None) -> Units | None:
    """For a blind network, which needs only what float32 holds well. None if all is flat."""
    if gains is None:
        step = typical_step(image)
        return Units(quantiles(image, 0.5)[0], _STEPS_IN_RANGE * step, _LIMIT) if step else None
    middles = gains.new_tensor([quantiles(channel, 0.5) for channel in image.split(1)])
    step = typical_step(image[int(gains.argmax())][None])
    return Units(middles[..., None], _STEPS_IN_RANGE * step * gains, _LIMIT)
