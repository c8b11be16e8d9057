"""The command `fit`."""

import argparse
import sys
import warnings
from contextlib import closing
from pathlib import Path

from torch import nn

from .._files import formats
from .._layers.beltrami import BeltramiDiffusion
from .._layers.steady import RRE
from .._models.calibrated import Calibrated
from .._models.net import PRETRAINED, BeltramiNet
from .._models.storage import load, save_with_calibration
from .._training.examples import Examples
from .._training.fit import fit, takes_volumes
from .._training.loop import FitResult
from .._training.ranks import Ranks
from .._training.sources import Reader
from .filters import device_of
from .outputs import check_output, identities


def starting_layer(
    ndim: int = 2, scheme: str = "douglas", shared: bool = False
) -> BeltramiDiffusion:
    dt = 0.4 / ndim if scheme == "explicit" else 1.0
    return BeltramiDiffusion(10.0, 0.05, dt, 5, per_step=not shared, ndim=ndim, scheme=scheme)


def _start(args: argparse.Namespace, ndim: int) -> nn.Module:
    if args.start != "layer":
        if args.shared or args.steady or args.scheme:
            raise ValueError(
                "--shared, --scheme and --steady make a new layer, so leave out --start"
            )
        model = BeltramiNet.pretrained(args.start) if args.start in PRETRAINED else load(args.start)
        return model.model if isinstance(model, Calibrated) else model
    scheme = args.scheme or "douglas"
    if not args.steady:
        return starting_layer(ndim, scheme, args.shared)
    dt = {"douglas": 3.0, "explicit": 0.2 / ndim}.get(scheme, 1.0)
    return RRE(BeltramiDiffusion(10.0, 0.25, dt, ndim=ndim, scheme=scheme, learn=("beta", "lam")))


def _show(message: Warning | str, *_: object, **__: object) -> None:
    print(f"torch-beltrami: warning: {message}", file=sys.stderr)


def run(args: argparse.Namespace) -> int:
    places = [place for place in (args.clean, args.noisy) if place is not None]
    ndim, ranks = 3 if args.volume else 2, Ranks()
    inputs = [
        Path(args.start),
        *places,
        *(x for place in places for x in formats.find_images(place)),
    ]
    check_output(args.output, identities(inputs), args.overwrite)
    model, sigma = _start(args, ndim).to(device_of(args)), args.sigma
    if args.volume and not takes_volumes(model):
        raise ValueError(f"--volume needs a model for volumes, and {args.start} is for pictures")
    if args.noisy is None and args.noise is None and sigma is None:
        with closing(Reader(ndim, args.channel_axis, args.missing, args.data_range)) as reader:
            sigma = float(Examples(reader, args.clean, None, None, False).units[0].scale) / 10
    args.output.parent.mkdir(parents=True, exist_ok=True)
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    rate = 0.002 if isinstance(model, BeltramiNet) else 0.05
    with warnings.catch_warnings():  # They are shown at once, before a long run.
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show
        result = fit(
            model,
            args.clean,
            args.noisy,
            sigma=sigma,
            noise=args.noise,
            channel_axis=args.channel_axis,
            missing=args.missing,
            align=not args.no_align,
            steps=args.steps,
            lr=args.lr or (rate if args.clean else None),
            data_range=args.data_range,
            seed=args.seed,
            checkpoint=checkpoint,
            progress=not args.quiet,
        )
    if ranks.leads:
        save_with_calibration(result.model, args.output)
        checkpoint.unlink()
        print(_summary(result))
        print_values(model.layer if isinstance(model, RRE) else model)
        print(f"Wrote {args.output}")
    return 0


def print_values(model: nn.Module) -> None:
    """Those of a Beltrami layer, which are for images in [0, 1]."""
    for name in ("beta", "lam", "dt") if isinstance(model, BeltramiDiffusion) else ():
        print(f"{name:>4}:", *(f"{x:8.3g}" for x in getattr(model, name).flatten().tolist()))


def _summary(result: FitResult) -> str:
    if result.targets == "clean images":
        kept = f". It got worse after update {result.kept_update}, so that state was kept"
        return (
            f"PSNR on held-out images: {result.noisy_psnr:.2f} dB noisy, "
            f"{result.initial_psnr:.2f} dB before learning, {result.psnr:.2f} dB after"
        ) + kept * (result.kept_update is not None)
    text = f"Root mean square error on held-out {result.targets}, as a share of the range: "
    if not result.kept_update:
        return (
            f"{text}{result.error:.3%}. Learning brought no clear gain, so the model is unchanged"
        )
    return f"{text}{result.initial_error:.3%} before learning, {result.error:.3%} after"
