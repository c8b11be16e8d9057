"""The command `fit`."""

import argparse
from pathlib import Path

from torch import nn

from .._files import formats
from .._layers.beltrami import BeltramiDiffusion
from .._models.net import PRETRAINED, BeltramiNet
from .._models.storage import load, save
from .._training.examples import read_examples
from .._training.fit import fit, takes_volumes
from .._training.loop import FitResult
from .outputs import check_output, identities


def starting_layer(ndim: int = 2) -> BeltramiDiffusion:
    return BeltramiDiffusion(beta=10.0, lam=0.05, dt=1.0, steps=5, per_step=True, ndim=ndim)


def _start(name: str, ndim: int) -> nn.Module:
    if name == "layer":
        return starting_layer(ndim)
    return BeltramiNet.pretrained(name) if name in PRETRAINED else load(name)


def run(args: argparse.Namespace) -> int:
    folders = [folder for folder in (args.clean, args.noisy) if folder is not None]
    ndim = 3 if args.volume else 2
    inputs = [
        Path(args.start),
        *(path for folder in folders for path in formats.find_images(folder)),
    ]
    check_output(args.output, identities(inputs), args.overwrite)
    model, sigma = _start(args.start, ndim).to(args.device), args.sigma
    if args.volume and not takes_volumes(model):
        raise ValueError(f"--volume needs a model for volumes, and {args.start} is for pictures")
    if args.noisy is None and args.noise is None and sigma is None:
        sigma = next(read_examples(args.clean, None, args.data_range, ndim)).scale / 10
    args.output.parent.mkdir(parents=True, exist_ok=True)
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    rate = 0.002 if isinstance(model, BeltramiNet) else 0.05
    result = fit(
        model,
        args.clean,
        args.noisy,
        sigma=sigma,
        noise=args.noise,
        steps=args.steps,
        lr=args.lr or (rate if args.clean else None),
        data_range=args.data_range,
        seed=args.seed,
        checkpoint=checkpoint,
        progress=not args.quiet,
    )
    save(model, args.output)
    checkpoint.unlink()
    print(_summary(result))
    print(f"Wrote {args.output}")
    return 0


def _summary(result: FitResult) -> str:
    if result.kept_update is None:
        return (
            f"PSNR on held-out images: {result.noisy_psnr:.2f} dB noisy, "
            f"{result.initial_psnr:.2f} dB before learning, {result.psnr:.2f} dB after"
        )
    text = f"Root mean square error on held-out {result.targets}, as a share of the range: "
    if not result.kept_update:
        return (
            f"{text}{result.error:.3%}. Learning brought no clear gain, so the model is unchanged"
        )
    return f"{text}{result.initial_error:.3%} before learning, {result.error:.3%} after"
