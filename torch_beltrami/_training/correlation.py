"""Whether the noise of neighbouring samples is correlated, and how much of it a filter leaves."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._restore.images import widen

_BLOCK = 256  # About this many samples make a block.
_MOST_SAMPLES = 1 << 18  # Of each image.
_MOST_IMAGES = 32
_FLATTEST = 0.25  # The share of the blocks that is looked at.
_TOLERANCE = 1.1  # A correlation of 0.07 between neighbours gives this ratio of the two energies.


def is_correlated(images: Sequence[Tensor]) -> bool:
    """For (C, *spatial) images. Texture that covers a whole image counts as correlated noise.

    The second differences of independent noise have the same energy at any distance.
    """
    ratios = []
    for near, far in (_energies(_blocks(image)) for image in _some(images)):
        if len(flat := _flattest(near, far)):
            ratios.append((far[:, flat].sum(1) / near[:, flat].sum(1)).log().nan_to_num())
    if not ratios:
        return False
    return torch.stack(ratios).median(0).values.abs().max().item() > math.log(_TOLERANCE)


def share_left(images: Sequence[Tensor], denoised: Sequence[Tensor]) -> float:
    """How much of the energy of the noise is still in the `denoised` images, typically."""
    shares = []
    for image, result in zip(_some(images), _some(denoised), strict=True):
        (near, far), (left, _) = (_energies(_blocks(x)) for x in (image, result))
        if len(flat := _flattest(near, far)):
            shares.append(left[:, flat].sum() / near[:, flat].sum())
    return torch.stack(shares).median().item() if shares else 1.0


def _some(images: Sequence[Tensor]) -> Iterable[Tensor]:
    return images[:: -(-len(images) // _MOST_IMAGES)]


def _blocks(image: Tensor) -> Tensor:
    """(count, C, *block), from the middle of the image."""
    ndim = image.ndim - 1
    side, most = round(_BLOCK ** (1 / ndim)), round(_MOST_SAMPLES ** (1 / ndim))
    for axis, n in enumerate(image.shape[1:], 1):
        image = image.narrow(axis, max(n - most, 0) // 2, min(n, most))
        image = image.unfold(axis, min(side, n), min(side, n))
    return widen(image).double().flatten(1, ndim).transpose(0, 1)


def _energies(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """(axes, count), for the distances one and two. Zero along an axis that is too short."""

    def energy(axis: int, distance: int) -> Tensor:
        if blocks.shape[axis] <= 4:
            return blocks.new_zeros(len(blocks))
        n = blocks.shape[axis] - 2 * distance
        a, b, c = (blocks.narrow(axis, i * distance, n) for i in range(3))
        return (a - 2 * b + c).square().flatten(1).mean(1)

    near, far = (torch.stack([energy(axis, d) for axis in range(2, blocks.ndim)]) for d in (1, 2))
    return near, far


def _flattest(near: Tensor, far: Tensor) -> Tensor:
    """Among the blocks that have noise. Choosing by both energies together favours neither."""
    total = (near + far).sum(0)
    order = total.argsort()[int((total == 0).sum()) :]
    return order[: math.ceil(_FLATTEST * len(order))]
