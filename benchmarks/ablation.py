"""Train BeltramiNet's twin without diffusion: the same network, writing to the image itself.

Takes the arguments of training_examples/train_beltrami_net.py, except --refine.
`quality.py --plain FILE` scores it.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_beltrami as tb


class _Add(nn.Module):
    """In place of the Beltrami steps, the maps of each channel are added to it."""

    def forward(self, u: Tensor, noisy: Tensor, maps: Tensor, fade: Tensor) -> Tensor:
        return u + fade * maps.unflatten(1, (u.shape[1], -1)).sum(2) / 2


def plain_cnn(channels: int = 3, width: int = 32) -> tb.BeltramiNet:
    net = tb.BeltramiNet(channels, width=width)
    net.diffusion = nn.ModuleList(_Add() for _ in net.diffusion)
    return net


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "training_examples"))
    from train_beltrami_net import parse_arguments, train

    args = parse_arguments()
    torch.manual_seed(args.seed)
    net = plain_cnn(1 if args.gray else 3, args.width)
    train(net, args)
    torch.save(net.state_dict(), args.output)
