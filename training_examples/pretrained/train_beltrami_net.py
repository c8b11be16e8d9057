"""Train a BeltramiNet as the shipped ones were. An interrupted run resumes when repeated.

    python train_beltrami_net.py --data BSDS400 --updates 56000 -o first.pt

Without --data it trains briefly on the photographs of scikit-image.
"""

import argparse
from pathlib import Path

import torch
from folders import pictures
from PIL import ImageEnhance

import torch_beltrami as tb


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="a folder of JPEG or PNG photographs")
    parser.add_argument("--gray", action="store_true", help="train on the luminance")
    text = "go on gently from this model, with vivid copies of the photographs added"
    parser.add_argument("--refine", type=Path, metavar="FILE", help=text)
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("--updates", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("-o", "--output", type=Path, default=Path("net.pt"))
    return parser.parse_args()


def build(args: argparse.Namespace) -> tb.BeltramiNet:
    torch.manual_seed(args.seed)
    return tb.BeltramiNet(1 if args.gray else 3, width=args.width)


def train(net: torch.nn.Module, args: argparse.Namespace) -> None:
    images = pictures(args.data)
    if args.refine:
        net.load_state_dict(tb.load(args.refine).state_dict())
        images += [ImageEnhance.Color(x).enhance(2 + i % 3) for i, x in enumerate(images)]
    torch.set_flush_denormal(True)
    result = tb.fit(
        net.to(args.device, memory_format=torch.channels_last),
        [image.convert("L" if args.gray else "RGB") for image in images],
        sigma=(0, 75),
        steps=args.updates,
        batch_size=6,
        patch_size=56,
        lr=0.0015 if args.refine else 0.01,
        validation=0.05,
        augment="all",
        seed=args.seed,
        checkpoint=f"{args.output}.checkpoint",
        checkpoint_every=1000,
    )
    print(f"validation at sigma 25: {result.psnr:.2f} dB, after {result.seconds / 60:.0f} minutes")


if __name__ == "__main__":
    args = parse_arguments()
    train(net := build(args), args)
    tb.save(net, args.output)
