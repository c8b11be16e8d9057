"""Keeping the steady states of a model within reach of their solves while it is trained."""

import math

import torch
from torch import Tensor, nn

from .._equations.contrast import PHOTOGRAPH
from .._layers.beltrami import BeltramiDiffusion
from .._layers.stability import beltrami_limit
from .._layers.steady import MPE, RRE

# The sharpness is β times the difference between neighbours. On W2S and SIDD, RRE took the fewest
# steps near Δt = 10 times that. Above a sharpness of 12 it took hundreds at any safe Δt.
_DT_PER_SHARPNESS, _SHORTEST, _SHARPEST = 10.0, 10.0, 12.0


class Steadier:
    """Under "douglas" the steady state does not depend on Δt, so Δt is chosen for speed.

    As β and λ grow in proportion, the steady state approaches that of total variation and hardly
    changes, but the solve stalls. So training may not take them further than that.
    """

    def __init__(self, model: nn.Module, noisy: Tensor) -> None:
        wrapped = [x.layer for x in model.modules() if isinstance(x, RRE | MPE) and not x.cycles]
        layers = [x for x in wrapped if isinstance(x, BeltramiDiffusion) and x.scheme == "douglas"]
        difference = noisy.diff().square().sum(1).mean().sqrt().nan_to_num().item() if layers else 0
        self._layers = []
        for layer in layers:
            slope = (PHOTOGRAPH if layer.normalize else difference) / min(layer._first_spacing)
            most = max(_SHARPEST / slope if slope else math.inf, layer.beta.max().item())
            self._layers.append((layer, slope, most))

    @torch.no_grad()
    def __call__(self) -> None:
        for layer, slope, most in self._layers:
            spacing, beta = layer._first_spacing, layer.beta.max().item()
            if beta > 1.001 * most:
                layer.dt = min(spacing) ** 2  # The former one may be too long for the new λ.
                layer.lam, layer.beta = layer.lam * (most / beta), layer.beta * (most / beta)
            lam = layer.lam.min().item()
            dt = max(_DT_PER_SHARPNESS * min(beta, most) * slope, _SHORTEST) * min(spacing) ** 2
            layer.dt = min(dt, 0.99 * beltrami_limit("douglas", spacing, lam, True, False).dt)
