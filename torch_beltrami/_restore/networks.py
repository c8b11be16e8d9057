"""The shipped networks, ready on a device, and what any model says of itself."""

from collections.abc import Sequence
from functools import cache
from itertools import chain

import torch
from torch import Tensor, nn

from .._models.net import BeltramiNet


@cache
def _load(name: str, device: torch.device) -> BeltramiNet:
    with torch.inference_mode(False), torch.device("cpu"):  # They outlive the caller's modes.
        return BeltramiNet.pretrained(name).to(device, torch.float32).requires_grad_(False)


def shipped(channels: int, device: torch.device, *, blind: bool, ndim: int = 2) -> BeltramiNet:
    if ndim == 3:
        return _load("volume", device)
    return _load("blind_" * blind + ("color" if channels == 3 else "gray"), device)


def describe(net: BeltramiNet) -> str:
    kind = "volumes" if net.ndim == 3 else "grey" if net.channels == 1 else "colour"
    return f"a {'blind ' * net.blind}network for {kind}"


def like(model: nn.Module, device: torch.device) -> Tensor:
    """An empty tensor of the type that `model` computes in."""
    wide = any(x.dtype == torch.float64 for x in chain(model.parameters(), model.buffers()))
    return torch.empty(0, dtype=torch.float64 if wide else torch.float32, device=device)


def grid_of(model: nn.Module) -> tuple[float, ...]:
    """The spacing of a layer or network, or of one that the model wraps. Volumes have three."""
    ndim = 3 if any(getattr(part, "ndim", None) == 3 for part in model.modules()) else 2
    spacings = (getattr(x, "_first_spacing", getattr(x, "spacing", ())) for x in model.modules())
    return next((x for x in spacings if isinstance(x, tuple) and len(x) == ndim), (1.0,) * ndim)


def spacing_differs(model: nn.Module, spacing: Sequence[float]) -> bool:
    """Whether the ratios of the two differ by more than a fifth."""
    ratios = [a / b for a, b in zip(grid_of(model), spacing, strict=False)]
    return max(ratios) > 1.2 * min(ratios)
