"""What a trained model has to beat: the best Gaussian blur, and `tb.denoise`."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._restore.denoise import denoise
from .objective import known_samples, mean_psnr
from .sampler import Pairs

_DEVIATIONS = 0.2, 12.0  # In samples: the range in which the best blur is looked for.


def _blurred(image: Tensor, deviation: float, spacing: Sequence[float]) -> Tensor:
    from scipy import ndimage

    deviations = [0, 0, *(deviation * min(spacing) / h for h in spacing)]
    return torch.from_numpy(ndimage.gaussian_filter(image.numpy(), deviations))


def _score(method: Callable[[Tensor], Tensor], validation: Sequence[Pairs]) -> float:
    return mean_psnr(known_samples(method(x.noisy), x) for x in validation)


def best_blur(validation: Sequence[Pairs], spacing: Sequence[float]) -> float:
    from scipy import optimize

    def cost(log: float) -> float:
        return -_score(partial(_blurred, deviation=math.exp(log), spacing=spacing), validation)

    bounds = [math.log(x) for x in _DEVIATIONS]
    return -float(optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 0.02}).fun)


def baselines(validation: Sequence[Pairs], spacing: Sequence[float]) -> dict[str, float]:
    """Their PSNRs."""
    if not validation:
        return dict.fromkeys(("gaussian", "denoise"), math.nan)
    pretrained = partial(denoise, ndim=len(spacing), channel_axis=1, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They would be about a call that the user did not make.
        return {
            "gaussian": best_blur(validation, spacing),
            "denoise": _score(pretrained, validation),
        }
