"""The command `fit`."""

import argparse
from pathlib import Path

from torch import nn

from .._files import formats
from .._layers.beltrami import BeltramiDiffusion
from .._models.net import PRETRAINED, BeltramiNet
from .._models.storage import load, save
from .._restore.images import unpack
from .._restore.ranges import nominal_range
from .._training.fit import fit
from .outputs import check_output, identities


def starting_layer() -> BeltramiDiffusion:
    return BeltramiDiffusion(beta=10.0, lam=0.05, dt=1.0, steps=5, per_step=True)


def _start(name: str) -> nn.Module:
    if name == "layer":
        return starting_layer()
    return BeltramiNet.pretrained(name) if name in PRETRAINED else load(name)


def run(args: argparse.Namespace) -> int:
    folders = [args.clean] if args.noisy is None else [args.clean, args.noisy]
    inputs = [
        Path(args.start),
        *(path for folder in folders for path in formats.find_images(folder)),
    ]
    check_output(args.output, identities(inputs), args.overwrite)
    model, sigma = _start(args.start).to(args.device), args.sigma
    if args.noisy is None and args.noise is None and sigma is None:
        images = list(formats.read_folder(args.clean).values())
        sigma = nominal_range(unpack(images[0], -1).values, args.data_range) / 10 if images else 1
    args.output.parent.mkdir(parents=True, exist_ok=True)
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    result = fit(
        model,
        args.clean,
        args.noisy,
        sigma=sigma,
        noise=args.noise,
        steps=args.steps,
        lr=args.lr or (0.002 if isinstance(model, BeltramiNet) else 0.05),
        data_range=args.data_range,
        seed=args.seed,
        checkpoint=checkpoint,
        progress=not args.quiet,
    )
    save(model, args.output)
    checkpoint.unlink()
    print(
        f"PSNR on held-out images: {result.noisy_psnr:.2f} dB noisy, "
        f"{result.initial_psnr:.2f} dB before learning, {result.psnr:.2f} dB after"
    )
    print(f"Wrote {args.output}")
    return 0
