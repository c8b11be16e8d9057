"""Train a network's twin without diffusion: the same convolutions, writing to the image itself.

    python benchmarks/ablation.py train_blind_net ARGUMENTS...

The first word names a script of training_examples/pretrained, whose arguments follow. It may not
start from a model. `quality.py --plain FILE` and `real_noise.py --model FILE` score the result.
"""

import importlib
import sys
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_beltrami as tb


class _Add(nn.Module):
    """In place of the Beltrami steps, the maps of each channel are added to it."""

    def forward(
        self, u: Tensor, noisy: Tensor, maps: Tensor, sharpness: Tensor, fade: Tensor
    ) -> Tensor:
        return u + fade / sharpness * maps.unflatten(1, (u.shape[1], -1)).sum(2) / 2


def without_diffusion(net: tb.BeltramiNet) -> tb.BeltramiNet:
    net.diffusion = nn.ModuleList(_Add() for _ in net.diffusion)
    return net


def load(path: Path) -> tb.BeltramiNet:
    """A model file, with or without its diffusion."""
    content = torch.load(path)
    net = tb.BeltramiNet(**content["module"]["arguments"])
    if not any(name.startswith("diffusion") for name in content["state"]):
        without_diffusion(net)
    net.load_state_dict(content["state"])
    return net


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "training_examples/pretrained"))
    script = importlib.import_module(sys.argv.pop(1))
    args = script.parse_arguments()
    script.train(net := without_diffusion(script.build(args)), args)
    tb.save(net, args.output)
