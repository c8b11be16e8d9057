"""Removing noise that is correlated in a way that the networks do not know.

Each kind is turned into a problem that they do know, which `plain` then solves.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._models.bands import CELL, cell_means, spread, whole_cells
from ..._models.stages import enlarge
from ..defects import find_flat
from ..images import narrow, widen
from ..noise import maps
from ..noise.correlation import Correlation
from ..noise.shared import Shared
from ..noise.smear import Smear
from .methods import Step

Plain: TypeAlias = Callable[[Tensor, Tensor, Tensor | None], list[Step]]
"""Denoises an image into another, with a given σ or blind, and says how."""

_ROOT = 3  # The cube root of noise that multiplies is close to Gaussian (Wilson and Hilferty).
_REACH = 3  # That root has a bias, so the mean over this many cells is restored.


class Outcome(NamedTuple):
    kinds: list[Smear | Shared]
    steps: list[Step]
    levels: Tensor | None = None
    """The deviation in each channel, unless the steps tell it."""


def remove(image: Tensor, out: Tensor, plain: Plain, device: torch.device) -> Outcome:
    """Denoise (C, *spatial) into `out`, with noise of any kind."""
    smear, unsmeared, shared = Correlation.of(image, device)
    if smear is None:
        if shared is None:
            return Outcome([], plain(image, out, None))
        return _remove_shared(shared, image, out, plain, device)
    phases = widen(unsmeared)
    result = torch.empty_like(phases)
    if shared is not None:
        outcome = _remove_shared(shared, phases, result, plain, device)
    elif phases.shape[:-2] == (1,) and smear.floor is not None:
        # Without colours, a blind network takes the narrow copies for texture and does too little.
        sigma = maps.at_least(phases, smear.floor, device)
        outcome = Outcome([], plain(phases, result, sigma), maps.overall(sigma.flatten())[None])
    else:
        outcome = Outcome([], plain(phases, result, None))
    change = smear.polyphase_merge(result.sub_(phases)).masked_fill_(find_flat(image), 0)
    out.copy_(narrow(change.add_(widen(image)), out.dtype))
    return outcome._replace(kinds=[smear, *outcome.kinds])


def _remove_shared(
    shared: Shared, image: Tensor, out: Tensor, plain: Plain, device: torch.device
) -> Outcome:
    level, steps = shared.level(image, device), []

    def denoised(x: Tensor, sigma: Tensor | None) -> Tensor:
        steps.extend(plain(x, result := torch.empty_like(x), sigma))
        return result

    def brightness(grey: Tensor, sigma: Tensor) -> Tensor:
        """The mean of two networks, whose errors differ more if one sees the image turned."""
        return (denoised(grey, sigma) + denoised(grey.flip(1, 2), None).flip(1, 2)) / 2

    light, black = shared.light(image)
    grey = light.mean(0, keepdim=True)
    if shared.multiplies:
        root = grey ** (1 / _ROOT)
        sigma = (level / _ROOT * _smooth(root)).cpu().double()
        clean = brightness(root, sigma).clamp(min=root.min()) ** _ROOT
        before, after = (spread(cell_means(whole_cells(x[None])), _REACH) for x in (grey, clean))
        clean *= enlarge(before / after, CELL, clean[None], "bilinear")[0]
        sigma, result = (level * clean).cpu().double(), light * (clean / grey)
    else:
        sigma = torch.full((1, 1, 1), level, dtype=torch.float64, device="cpu")
        result = light + ((clean := brightness(grey, sigma)) - grey)
    # What is left is each channel's own noise, which now lies in the colours alone.
    change = denoised(result, shared.own_share * sigma) - result
    result += change - change.mean(0, keepdim=True)
    out.copy_(narrow(torch.where(find_flat(image), widen(image), result - black), out.dtype))
    return Outcome([shared], steps, shared.deviations(image, level))


def _smooth(x: Tensor) -> Tensor:
    """Close to a Gaussian blur of one sample."""
    for _ in range(2):
        x = F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
    return x
