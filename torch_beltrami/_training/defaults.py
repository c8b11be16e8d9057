"""The settings that `fit` chooses for a model, and what it warns of before it begins."""

from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import nn

from .._layers.beltrami import BeltramiDiffusion
from .._layers.steady import MPE, RRE
from .._models.adaptive import AdaptiveBeltrami
from .._models.net import BeltramiNet
from .._restore.networks import grid_of, spacing_differs
from .objective import is_small, takes_sigma
from .self_supervised import is_network
from .survey import Survey

EARLY_RATE, EARLY_STEPS = 0.02, 500
"""Those of any run with clean images, in checkpoints that have no description."""
_NEAR = 1.5  # In dB. A network that starts so close to `denoise` has been trained.


def is_adaptive(model: nn.Module) -> bool:
    return any(isinstance(x, AdaptiveBeltrami) for x in model.modules())


def patch_size(model: nn.Module) -> int:
    if len(grid_of(model)) == 3 and not isinstance(model, BeltramiNet):
        return 20
    return 64 if is_adaptive(model) else 48


def steps(model: nn.Module, alone: bool) -> int:
    return 300 if alone else 1000 if is_small(model) else 500


def rate(model: nn.Module, alone: bool, rivals: dict[str, float], score: float) -> float:
    """A rate that suits a new network would undo much of what a trained one knows."""
    if alone:
        return 0.002 if is_network(model) else 0.15
    if is_small(model) and not is_network(model):  # Long strides lead to solves that stall.
        return 0.02 if any(isinstance(x, RRE | MPE) for x in model.modules()) else 0.1
    return 0.002 if score > max(rivals["gaussian"], rivals["denoise"] - _NEAR) else 0.02


def takes(model: nn.Module, channels: int) -> bool:
    """Whether the model runs on so many channels. Only a trial tells that of any module."""
    like = next(model.parameters(), torch.empty(0))
    image = like.new_zeros(1, channels, *[32] * len(grid_of(model)))
    try:
        with torch.no_grad():
            deepcopy(model).eval()(
                image, **{"sigma": like.new_ones(1)} if takes_sigma(model) else {}
            )
    except (ValueError, RuntimeError):
        return False
    return True


def objections(model: nn.Module, survey: Survey, sigma: float) -> Iterator[str]:
    """What looks like a mistake, although training can go on."""
    yield from survey.findings
    span = float(survey.units[0].scale)
    if sigma > 2 * span or 0 < sigma < min(1, span / 400):
        yield (
            f"sigma={sigma:g} seems to be in the wrong units: the images span about {span:g}, and "
            f"sigma is in their units, so a tenth of their range is sigma={span / 10:g}"
        )
    layers = [x for x in model.modules() if isinstance(x, BeltramiDiffusion)]
    if any("lam" in x.learn and "lam" not in x._initial for x in layers):
        yield (
            "lam starts at zero, which has no logarithm, so it cannot be learned; start from "
            "lam=0.05, or pass learn=('beta', 'dt') to do without it"
        )
    if not isinstance(model, BeltramiNet) and set(grid_of(model)) == {1}:
        if survey.spacing and spacing_differs(model, survey.spacing):
            ratios = ", ".join(f"{h:.3g}" for h in survey.spacing)
            yield f"the model's samples are cubes, but the files declare spacing=({ratios})"
