"""The shipped networks, ready on a device."""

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
