"""Train a blind BeltramiNet as the shipped ones were. An interrupted run resumes when repeated.

    python train_blind_net.py --data BSDS400 --updates 60000 --fast -o blind.pt

Without --data it trains briefly on the photographs of scikit-image.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from folders import pictures
from PIL import Image
from synthetic_pictures import cells, graphic, objects
from synthetic_textures import reduced, texture

import torch_beltrami as tb


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--data", type=Path, help="a folder of JPEG or PNG photographs")
    add("--gray", action="store_true", help="train for one channel")
    add("--width", type=int, default=48)
    add("--coarse", type=int, default=64)
    add("--updates", type=int, default=300)
    add("--lr", type=float, default=0.008)
    add("--start", type=Path, metavar="FILE", help="go on from this model, which may be in colour")
    add("--estimator", action="store_true", help="train only the part that finds the noise")
    add("--fast", action="store_true", help="compile the network, and convolve in bfloat16")
    add("--half", action="store_true", help="store the weights in half precision")
    add("--seed", type=int, default=0)
    add("--device", default="cpu")
    add("-o", "--output", type=Path, default=Path("net.pt"))
    return parser.parse_args()


def training_pictures(args: argparse.Namespace) -> list[Image.Image]:
    """The photographs, and synthetic pictures in proportion to them."""
    photographs, rng = pictures(args.data), np.random.default_rng(args.seed)
    shares = {objects: 0.3, graphic: 0.15, cells: 0.6 if args.gray else 0.05}
    synthetic = [
        f(rng) for f, share in shares.items() for _ in range(round(3 * share * len(photographs)))
    ]
    if args.gray:
        synthetic = [picture.getchannel(i % 3) for i, picture in enumerate(synthetic)]
    for draw, share in {texture: 0.9 if args.gray else 0.45, reduced: 0.33}.items():
        count = round(3 * share * len(photographs))
        synthetic += [draw(rng, photographs[i % len(photographs)]) for i in range(count)]
    # Each photograph is there thrice, so that three times as many synthetic ones can be.
    return [x.convert("L" if args.gray else "RGB") for x in 3 * photographs + synthetic]


def build(args: argparse.Namespace) -> tb.BeltramiNet:
    torch.manual_seed(args.seed)
    options = {"width": args.width, "coarse": args.coarse, "dilations": ((1, 2), (2, 1), (1,))}
    return tb.BeltramiNet(1 if args.gray else 3, blind=True, structure=True, **options)


def take_over(net: tb.BeltramiNet, other: torch.nn.Module) -> None:
    """Start from another's weights. A grey network takes the luminance's part of a colour one."""
    known = other.state_dict()
    for name, value in net.state_dict().items():
        if name not in known:  # A new part starts with no effect.
            value.mul_(0 if ".out." in name else 1)
        elif value.shape == known[name].shape:
            value.copy_(known[name])
        elif name.startswith(("steering", "diffusion")):
            value.copy_(known[name][tuple(map(slice, value.shape))])


def train(net: tb.BeltramiNet, args: argparse.Namespace) -> None:
    if args.start:
        take_over(net, tb.load(args.start))
    net.requires_grad_(not args.estimator).estimator.requires_grad_()
    torch.set_flush_denormal(True)
    result = tb.fit(
        net.to(args.device, memory_format=torch.channels_last),
        training_pictures(args),
        noise="real",
        steps=args.updates,
        batch_size=6,
        patch_size=64,
        lr=args.lr,
        validation=0,
        augment="all",
        seed=args.seed,
        checkpoint=f"{args.output}.checkpoint",
        checkpoint_every=500,
        fast=args.fast,
    )
    print(f"Trained for {result.seconds / 60:.0f} minutes")


if __name__ == "__main__":
    args = parse_arguments()
    train(net := build(args), args)
    tb.save(net.half() if args.half else net, args.output)
