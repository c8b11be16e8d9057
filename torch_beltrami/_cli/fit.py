"""The command `fit`."""

import argparse
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .._files import formats
from .._layers.beltrami import BeltramiDiffusion
from .._layers.steady import RRE
from .._models.adaptive import AdaptiveBeltrami
from .._models.calibrated import Calibrated
from .._models.net import PRETRAINED, BeltramiNet
from .._models.storage import load, save_with_calibration
from .._restore.networks import grid_of
from .._training.checkpoints import Checkpoint
from .._training.fit import fit
from .._training.ranks import Ranks
from .._training.reader import Reader
from .._training.result import FitResult
from .._training.source import Source
from .._training.survey import Survey, of_images
from .filters import device_of
from .outputs import check_output, identities

_REPORTS = ".png", ".jpg", ".pdf", ".svg"
_CLEARLY = 1.0  # In dB.


def starting_layer(scheme: str = "douglas", shared: bool = False, **grid: Any) -> BeltramiDiffusion:
    dt = 0.4 / grid.get("ndim", 2) if scheme == "explicit" else 1.0
    return BeltramiDiffusion(10.0, 0.05, dt, 5, per_step=not shared, scheme=scheme, **grid)


def _start(args: argparse.Namespace, ndim: int, found: Survey) -> nn.Module:
    for_layer = args.shared or args.steady or args.scheme
    if args.start != "layer":
        if for_layer or args.adaptive or args.spacing:
            raise ValueError(
                "--adaptive, --shared, --scheme, --spacing and --steady make a new model, so leave "
                "out --start"
            )
        model = BeltramiNet.pretrained(args.start) if args.start in PRETRAINED else load(args.start)
        return model.model if isinstance(model, Calibrated) else model
    spacing = [h for word in args.spacing or () for h in word] or found.spacing or [1.0] * ndim
    if len(spacing) != ndim:
        raise ValueError(f"--spacing needs {ndim} distances, or three with --volume")
    grid: dict[str, Any] = {"ndim": ndim, "spacing": [h / min(spacing) for h in spacing]}
    if args.adaptive:
        if for_layer:
            raise ValueError("--shared, --scheme and --steady are not for --adaptive")
        return AdaptiveBeltrami(found.channels, **grid)
    scheme = args.scheme or "douglas"
    if not args.steady:
        return starting_layer(scheme, args.shared, **grid)
    dt = {"douglas": 3.0, "explicit": 0.2 / ndim}.get(scheme, 1.0)
    return RRE(BeltramiDiffusion(10.0, 0.25, dt, scheme=scheme, learn=("beta", "lam"), **grid))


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
    outputs = [args.output, *filter(None, [args.report])]
    if args.report and (args.report == args.output or args.report.suffix.lower() not in _REPORTS):
        raise ValueError(f"--report must be another file, and end in one of {', '.join(_REPORTS)}")
    for path in outputs:
        check_output(path, identities(inputs), args.overwrite)
    checkpoint = args.output.with_name(args.output.name + ".checkpoint")
    early = ranks.from_first(checkpoint.exists) and Checkpoint(checkpoint, ranks).is_early
    with closing(Reader(ndim, args.channel_axis, args.missing, args.data_range)) as reader:
        found = of_images(Source(reader, args.clean or args.noisy, None))
    model = _start(args, ndim, replace(found, spacing=None) if early else found).to(device_of(args))
    if args.volume and len(grid_of(model)) != 3:
        raise ValueError(f"--volume needs a model for volumes, and {args.start} is for pictures")
    sigma = args.sigma
    if args.noisy is None and args.noise is None and sigma is None:
        sigma = found.ranges[0] / 10
    for path in outputs:
        path.parent.mkdir(parents=True, exist_ok=True)
    rate = (0.002 if isinstance(model, BeltramiNet) else 0.05) if early and args.clean else None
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
            gain=not args.no_gain,
            steps=args.steps,
            lr=args.lr or rate,
            data_range=args.data_range,
            seed=args.seed,
            checkpoint=checkpoint,
            progress=not args.quiet,
        )
    if ranks.leads:
        save_with_calibration(result.model, args.output)
        checkpoint.unlink()
        print(_summary(result), *_comparison(result), _units(result.model), sep="\n")
        print_values(model.layer if isinstance(model, RRE) else model)
        if args.report:
            from .report import write_report  # Loads Matplotlib.

            write_report(result, args.report)
        print(f"Wrote {' and '.join(map(str, outputs))}")
    return 0


def print_values(model: nn.Module) -> None:
    """Those of a Beltrami layer, which are for images in [0, 1]."""
    if isinstance(model, AdaptiveBeltrami):
        print(model)
    for name in ("beta", "lam", "dt") if isinstance(model, BeltramiDiffusion) else ():
        print(f"{name:>4}:", *(f"{x:8.3g}" for x in getattr(model, name).flatten().tolist()))


def _comparison(result: FitResult) -> Iterator[str]:
    blur, pretrained = result.baselines["gaussian"], result.baselines["denoise"]
    if not math.isnan(blur):
        yield (
            f"On the same images, the best Gaussian blur gives {blur:.2f} dB, and denoise without "
            f"a model {pretrained:.2f} dB"
        )
    if result.psnr < blur + _CLEARLY:
        yield f"The model is {result.psnr - blur:+.2f} dB from that blur, which is no clear gain"


def _units(model: Calibrated) -> str:
    def text(values: Tensor) -> str:
        return ", ".join(f"{x:.4g}" for x in values.tolist())

    scale = f"The model works on a scale where {text(model.output_scale)} in the clean files is 1"
    if model.keeps_units:
        return f"{scale}. It applies no gain"
    gain = model.output_scale / model.input_scale
    offset = model.output_offset - gain * model.input_offset
    return f"{scale}. It multiplies each image by a gain of {text(gain)}, and adds {text(offset)}"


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
