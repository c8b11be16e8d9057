"""Removing noise that is correlated in a way that the networks do not know.

Each kind is turned into a problem that they do know, which `plain` then solves.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional as F

from ... import _checks
from ..._models.bands import CELL, cell_means, spread, whole_cells
from ..._models.stages import enlarge
from ..defects import find_flat
from ..holes import fill
from ..images import narrow, widen
from ..noise import maps
from ..noise.samples import Patches
from ..noise.shared import Shared
from ..noise.smear import Smear
from .methods import Step
from .options import SMEAR, Options

Plain: TypeAlias = Callable[[Tensor, Tensor, Tensor | None], list[Step]]
"""Denoises an image into another, with a given σ or blind, and says how."""

_ROOT = 3  # The cube root of noise that multiplies is close to Gaussian (Wilson and Hilferty).
_REACH = 3  # That root has a bias, so the mean over this many cells is restored.


class Outcome(NamedTuple):
    kinds: list[Smear | Shared]
    steps: list[Step]
    levels: Tensor | None = None
    """The deviation in each channel, unless the steps tell it."""


def remove(
    image: Tensor, out: Tensor, sigma: Tensor | None, plain: Plain, options: Options
) -> Outcome:
    """Denoise (C, *spatial) into `out`, with noise of any kind."""
    device, is_blind = options.device, sigma is None and options.model is None
    smear, shared, doubt = find(image, device, SMEAR in options.remove, is_blind)
    if doubt is not None:
        _checks.warn(
            f"the image may have {doubt}, or a texture that runs that way, so the streaks are "
            "kept; to remove them, pass remove='smear', or --remove smear"
        )
    if smear is None and shared is None:
        return Outcome([], plain(image, out, sigma))
    padding = find_flat(image)[None]
    source = widen(fill(image, padding))
    result = torch.empty_like(source := smear.polyphase_split(source) if smear else source)
    if smear and sigma is not None and sigma.shape[smear.axis] > 1:
        sigma = smear.polyphase_split(sigma)
    if shared:
        outcome = _remove_shared(shared, source, result, plain, device)
    elif smear and is_blind and source.shape[:-2] == (1,):
        # Without colours, a blind network takes the narrow copies for texture and does too little.
        sigma = maps.at_least(source, smear.floor, device)
        outcome = Outcome([], plain(source, result, sigma), maps.overall(sigma.flatten())[None])
    else:
        outcome = Outcome([], plain(source, result, sigma))
    change = smear.polyphase_merge(result.sub_(source)) if smear else result.sub_(source)
    out.copy_(narrow(change.masked_fill_(padding, 0).add_(widen(image)), out.dtype))
    return outcome._replace(kinds=[x for x in (smear, shared) if x])


def find(
    image: Tensor, device: torch.device, asked: bool = False, is_blind: bool = True
) -> tuple[Smear | None, Shared | None, Smear | None]:
    """The smear and the shared noise that are to be removed; and a likely smear that is not."""
    smear = Smear.find(image, patches := Patches.of(image))
    if smear and (asked or smear.is_settled):
        image = smear.polyphase_split(image)
        return smear, Shared.find(image, Patches.of(image), device) if is_blind else None, None
    shared = Shared.find(image, patches, device) if is_blind else None
    return None, shared, smear if smear and smear.is_likely else None


def _remove_shared(
    shared: Shared, image: Tensor, out: Tensor, plain: Plain, device: torch.device
) -> Outcome:
    level, steps = shared.survey(image, device).level, []

    def denoised(x: Tensor, sigma: Tensor | None) -> Tensor:
        steps.extend(plain(x, result := torch.empty_like(x), sigma))
        return result

    def brightness(grey: Tensor, sigma: Tensor) -> Tensor:
        """The mean of two networks, whose errors differ more if one sees the image turned."""
        return (denoised(grey, sigma) + denoised(grey.flip(1, 2), None).flip(1, 2)) / 2

    grey = shared.light(image).mean(0, keepdim=True)
    if shared.multiplies:
        root = grey ** (1 / _ROOT)
        sigma = (level / _ROOT * _smooth(root)).cpu().double()
        clean = brightness(root, sigma).clamp(min=root.min()) ** _ROOT
        before, after = (spread(cell_means(whole_cells(x[None])), _REACH) for x in (grey, clean))
        clean *= enlarge(before / after, CELL, clean[None], "bilinear")[0]
        sigma, result = (level * clean).cpu().double(), image * (clean / grey)
    else:
        sigma = torch.full((1, 1, 1), level, dtype=torch.float64, device="cpu")
        result = image + (brightness(grey, sigma) - grey)
    # What is left is each channel's own noise, which now lies in the colours alone.
    change = denoised(result, shared.own_share * sigma) - result
    out.copy_(result + change - change.mean(0, keepdim=True))
    return Outcome([], steps, shared.deviations(image, level))


def _smooth(x: Tensor) -> Tensor:
    """Close to a Gaussian blur of one sample."""
    for _ in range(2):
        x = F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
    return x
