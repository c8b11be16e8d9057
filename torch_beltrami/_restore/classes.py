"""Maps of classes, whose values are names that must not be averaged."""

import numpy as np
from torch import Tensor

from .. import _checks
from .images import widen
from .summary import Summary, sample

_MOST_CLASSES = 64
_LEAST_PIXELS = 1024  # With fewer, any image has few values.
_RARE = 0.01  # The largest count of photons is in less than this share of the pixels.
_INDEPENDENT, _BUSY = 0.9, 0.4  # See `_is_measurement`.


def warn_of_new_classes(image: Tensor, result: Tensor, summary: Summary) -> None:
    """If (C, *spatial) looks like a map of classes, and `result` has values that it has not."""
    if len(image) > 4 or image[0].numel() < _LEAST_PIXELS:
        return
    pixels = summary.values
    if len(np.unique(pixels[0, :: len(pixels[0]) // _LEAST_PIXELS + 1])) > _MOST_CLASSES:
        return
    classes = np.unique(pixels, axis=1)
    if classes.shape[1] > _MOST_CLASSES or _is_measurement(image, pixels):
        return
    after = widen(sample(result)).flatten(1).cpu().numpy()
    if np.unique(np.hstack([classes, after]), axis=1).size > classes.size:
        _checks.warn(
            f"the image has only {classes.shape[1]} different values, and the result has new ones "
            "between them. If it is a map of classes, they mean nothing; use a majority filter"
        )


def _is_measurement(image: Tensor, pixels: np.ndarray) -> bool:
    """Few photons also give few values. Those are evenly spaced, and the largest is rare.

    Classes form regions, whereas a count differs from the next about as often as from a farther
    one, or else very often.
    """
    values, counts = np.unique(pixels, return_counts=True)
    gaps = np.diff(values)
    if len(gaps) < 2 or np.median(gaps) > 1.01 * gaps.min() or counts[-1] > _RARE * pixels.size:
        return False
    near, far = ((image[..., k:] != image[..., :-k]).float().mean().item() for k in (1, 3))
    return near > _INDEPENDENT * far or near > _BUSY
