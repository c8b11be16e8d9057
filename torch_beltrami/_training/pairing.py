"""How the noisy image of a pair relates to the clean one: by a shift, a gain and an offset."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._restore.noise.differences import along_rows
from .._restore.units import Units
from .example import Example

_SIDES = {2: 384, 3: 64}  # Of the part that is looked at, by the number of axes.
_LEAST_SIDE = 32  # Along a shorter axis, no shift is looked for.
_LEAST_SHIFT = 0.12  # In samples. A smaller one costs no measurable quality.
_SAMPLES_PER_FREEDOM = 20  # Of band-passed noise: 4π if it is white, and more for a camera's.
_SIGNIFICANT = 40.0  # The χ² by which a shift must improve the match. Chance gives up to about 20.
_LEFT = 0.05  # About this share of the noise's variance is left after filtering.
# In the logarithm of the squared error: 0.4 dB. On SIDD, whose exposures are equal, the bias of the
# noise passes for a gain of 1.5 % and gives 0.05. That gain would spoil any cleaner image.
_NEGLIGIBLE = 0.1
_EXPLAINED = 0.5  # The share of the noisy means' variance that a gain has to explain.
_AGREEING = 5 / 6  # The share of the pairs that a common gain has to improve.
_BEYOND_NOISE = 0.5  # As a share of the variance of the noise.

Exposure = tuple[np.ndarray, np.ndarray]
"""A gain and an offset for each channel."""


def _known(example: Example) -> Tensor:
    """Both images of a part. Where either has no sample, each has its mean."""
    images = example.around(_SIDES[len(example.size)]).stacked().double()
    images = images.masked_fill(images.isnan().any(0), torch.nan)
    means = images.nanmean(tuple(range(2, images.ndim)), keepdim=True).nan_to_num()
    return torch.where(images.isnan(), means, images)


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float((a * b).sum() / (math.sqrt((a * a).sum() * (b * b).sum()) or math.inf))


def find_shift(example: Example) -> np.ndarray | None:
    """By how much the noisy image has moved against the clean one, if it clearly has."""
    if min(example.size[-2:]) < _LEAST_SIDE:
        return None
    from scipy import ndimage
    from skimage import filters, registration

    images = _known(example).mean(1).numpy()
    size = np.array(images.shape[1:])
    # Fine noise and broad shading both hide the peak, and the frame itself does not move.
    bands = [filters.difference_of_gaussians(x - x.mean(), 1, 4, mode="reflect") for x in images]
    window = np.ones(size)
    for axis, n in enumerate(size):
        taper = filters.window(("tukey", 0.3), n + 2)[1:-1]
        window *= taper.reshape([-1 if i == axis else 1 for i in range(len(size))])
    if not all(x.any() for x in bands):
        return None
    clean, noisy = (x / np.abs(x).max() for x in bands)

    def remaining(image: np.ndarray) -> np.ndarray:
        options = {"upsample_factor": 20, "normalization": None}
        return registration.phase_cross_correlation(noisy * window, image * window, **options)[0]

    if (shift := remaining(clean)).any():  # The window makes a first estimate fall short.
        shift = shift + remaining(ndimage.shift(clean, shift, mode="reflect"))
    shift = np.where((np.abs(shift) < _LEAST_SHIFT) | (size < _LEAST_SIDE // 2), 0, shift)
    if not shift.any() or (np.abs(shift) > size / 4).any():
        return None
    moved = ndimage.shift(clean, shift, mode="reflect")
    before, after = (_correlation(x * window, noisy * window) for x in (clean, moved))
    freedoms = size.prod() / _SAMPLES_PER_FREEDOM
    gain = freedoms * (after**2 - max(before, 0) ** 2) / (1.001 - after**2)
    return shift if gain > _SIGNIFICANT and after > 0.25 else None


class Comparison(NamedTuple):
    """The statistics of an aligned pair. The first axis of each array is clean, then noisy."""

    means: np.ndarray
    """(2, C, blocks): the means of blocks, which hold little noise."""
    samples: int
    variance: np.ndarray
    """(C,): of the noisy image's noise, as what its own best gain and offset leave."""
    thumbnails: np.ndarray
    """(2, edges): coarse edges, with a length of one, or zero if there are none."""
    seems_swapped: bool
    seems_reversed: bool
    """Whether the colours match better with the channels of one image in reverse."""
    own_noise: float
    """The share of the fine difference between the two that is the clean image's own noise."""


def compare(example: Example) -> Comparison:
    images = _known(example)
    planes = images.flatten(2, -2)  # A volume's slices lie one below the other.
    block = [max(1, min(8, n // 6)) for n in planes.shape[2:]]
    means = F.avg_pool2d(planes, block).flatten(2).numpy()
    gain, offset = (torch.from_numpy(x)[:, None, None] for x in regress(means))
    clean, error = gain * planes[0], planes[1] - gain * planes[0] - offset
    small = F.adaptive_avg_pool2d(planes.mean(1), (16, 16))
    edges = torch.cat([small.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
    levels = [along_rows(x.flatten(0, 1)).mean() for x in (clean, planes[1])]
    # What a blurred input lacks follows its own curvature. The noise of a swapped pair does not.
    bends = planes[1].diff(2).numpy()
    blurred = abs(_correlation(bends, error[..., 1:-1].numpy())) > 0.1
    swapped = bool(not blurred and levels[0] > 1.3 * levels[1])
    variance = error.square().mean((1, 2)).numpy()
    fine, fine_error = (x.diff(2).diff(2, 1) for x in (clean, error))
    own = -(fine * fine_error).sum().item() / (fine_error.square().sum().item() or math.inf)
    thumbnails, samples = F.normalize(edges).numpy(), planes[0, 0].numel()
    return Comparison(means, samples, variance, thumbnails, swapped, _is_reversed(means), own)


def _is_reversed(means: np.ndarray) -> bool:
    """Whether the reverse order leaves under half as much unexplained, under any gains."""

    def unexplained(clean: np.ndarray) -> float:
        pairs = zip(clean, means[1], strict=True)
        return sum(1 - _correlation(a - a.mean(), b - b.mean()) ** 2 for a, b in pairs)

    return unexplained(means[0, ::-1]) < unexplained(means[0]) / 2 - 1e-6


def regress(means: np.ndarray, weights: np.ndarray | None = None) -> Exposure:
    """For each channel, the gain and the offset that best turn the clean values into the noisy."""

    def mean(x: np.ndarray) -> np.ndarray:
        return np.average(x, -1, weights)

    clean, noisy = means - mean(means)[..., None]
    both, own, other = mean(clean * noisy), mean(clean**2), mean(noisy**2)
    # Where the clean values explain little, as in a flat scene, only the offset can be measured.
    measured = (both > 0) & (both**2 > _EXPLAINED * own * other) & (own > 1e-12)
    gain = np.divide(both, own, np.ones_like(own), where=measured)
    return gain, mean(means[1]) - gain * mean(means[0])


def _correction(comparisons: Sequence[Comparison]) -> tuple[Exposure, np.ndarray]:
    """The gain and the offset that suit these pairs best, and each pair's error without and with.

    As in the loss, each pair counts by the logarithm of its error. So a dark pair whose noise was
    clipped, which lifts its mean, does not spoil the brightness of the others.
    """
    means = np.concatenate([x.means for x in comparisons], 2)
    counts = np.array([x.means.shape[2] for x in comparisons])
    noise = np.array([x.variance.mean() for x in comparisons])

    def errors(gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
        squares = ((means[1] - gain[:, None] * means[0] - offset[:, None]) ** 2).mean(0)
        own = np.add.reduceat(squares, counts.cumsum() - counts) / counts
        return own + _LEFT * noise + 1e-14 * np.mean(gain**2)

    found = regress(means)
    for _ in range(20 * (len(comparisons) > 1)):
        found = regress(means, np.repeat(1 / (counts * errors(*found)), counts))
    return found, np.stack([errors(np.ones_like(found[0]), 0 * found[1]), errors(*found)])


def common_exposure(comparisons: Sequence[Comparison]) -> Exposure | None:
    """The gain and the offset of the noisy images, if they matter and nearly all pairs agree.

    Bleaching and flicker scatter the gains of single shots to both sides of one.
    """
    found, (before, after) = _correction(comparisons)
    gained, chance = np.log(before / after), 10 / _LEFT / sum(x.samples for x in comparisons)
    agree = np.mean(gained > 0) >= _AGREEING
    return found if agree and gained.mean() > _NEGLIGIBLE + chance else None


def levelled(example: Example, exposures_differ: bool) -> Example:
    """With the target at this pair's own exposure. The input stays as the model will get it in use.

    Clipping and tone curves let strong noise move the mean too, which a network should learn to
    undo. So unless the set's exposures differ, only a difference as large as the noise counts.
    """
    found, (before, after) = _correction([comparison := compare(example)])
    least = _NEGLIGIBLE * after if exposures_differ else _BEYOND_NOISE * comparison.variance.mean()
    if example.is_blank or not before - after > least:
        return example
    (own, noisy), (gain, offset) = example.units, (per_channel(x, example) for x in found)
    units = Units(own.offset - offset * own.scale / gain, own.scale / gain)
    return replace(example, units=(units, noisy))


def per_channel(values: np.ndarray, example: Example) -> Tensor:
    return torch.from_numpy(values).float().view(-1, *[1] * len(example.size))


def mismatch(names: Sequence[str], comparisons: Sequence[Comparison]) -> str | None:
    """What suggests that the images are paired wrongly, if anything does."""
    clean, noisy = np.stack([x.thumbnails for x in comparisons], 1)
    likeness = noisy @ clean.T
    own, telling = likeness.diagonal(), clean.any(1) & noisy.any(1)
    if len(wrong := np.flatnonzero(telling & (own < 0.5) & (likeness.max(1) > 0.85))):
        other = names[likeness[wrong[0]].argmax()]
        return f"the noisy {names[wrong[0]]} looks like the clean {other}, not like its partner"
    if 2 * (unlike := np.sum(telling & (own < 0.2))) > len(own):
        return f"in {unlike} of {len(own)} pairs, the two images do not show the same scene"
    return None
