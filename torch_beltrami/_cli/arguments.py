"""The command's arguments and help."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

from .._models.net import PRETRAINED
from .._restore.denoising.options import REMOVABLE
from .._schemes.rules import BELTRAMI_SCHEMES
from .._training.simulation import KINDS
from .._version import __version__

_NEGATIVE = re.compile(r"-([\d.]+(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_EXAMPLES = {
    "demo": ["demo -o results"],
    "denoise": ["denoise photos/ -o cleaned/", "denoise noisy.jpg -o clean.png --strength 1.3"],
    "smooth": [
        "smooth photo.jpg -o smooth.png --beta 50 --steps 10",
        "smooth stack.tif -o smooth.tif --volume --spacing 2,1,1",
    ],
    "deblur": [
        "deblur shaken.png -o sharp.png --kernel motion:15,30 --gamma srgb",
        "deblur scans/ -o sharp/ --kernel psf.csv",
        "deblur stack.tif -o sharp.tif --kernel psf.tif --volume --noise poisson",
    ],
    "fit": [
        "fit --clean clean/ --noisy noisy/ -o model.pt --adaptive --report fit.png",
        "fit --noisy noisy/ -o model.pt",
        "fit --clean photos/ --sigma 25 -o model.pt",
        "fit --clean photos/ --noise camera --start blind_color -o model.pt",
        "denoise new/ -o cleaned/ --model model.pt",
    ],
    "check": ["check --device cuda"],
}


def _number(kind: type, *, zero: bool = False) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (zero and value == 0)):
            allowed = (
                f"{'an integer' if kind is int else 'a number'} {'from' if zero else 'above'} 0"
            )
            raise argparse.ArgumentTypeError(f"must be {allowed}, got {text!r}")
        return value

    return parse


_positive, _from_zero, _count = _number(float), _number(float, zero=True), _number(int)


def _spacing(text: str) -> tuple[float, ...]:
    return tuple(map(_positive, text.split(",")))


def _axes(text: str) -> str:
    if not set(axes := text.lower().replace(",", "")) <= set("xyz"):
        raise argparse.ArgumentTypeError(f"must be any of x, y and z, such as xy, got {text!r}")
    return axes


def _gamma(text: str) -> float | str:
    try:
        return "srgb" if text.lower() == "srgb" else _positive(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"must be srgb or above 0, got {text!r}") from None


def _artefacts(text: str) -> list[str]:
    names = [name.strip().replace("-", "_") for name in text.split(",")]
    if not set(names) <= set(REMOVABLE):
        raise argparse.ArgumentTypeError(f"must be any of {', '.join(REMOVABLE)}, got {text!r}")
    return names


def _channel_axis(text: str) -> int | str | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    if not text.removeprefix("-").isdecimal():
        raise argparse.ArgumentTypeError(f"must be auto, none or an axis, got {text!r}")
    return int(text)


def _device(text: str) -> str:
    try:
        torch.ones(1, device=text).item()
    except Exception as error:  # Each back end refuses in its own way.
        reason = str(error).strip().splitlines()[0]
        raise argparse.ArgumentTypeError(f"{text!r} cannot be used here: {reason}") from None
    return text


def _join_negative_numbers(words: Sequence[str]) -> list[str]:
    """argparse takes -3.4e+38 and -inf for options, unless they follow an equals sign."""
    result: list[str] = []
    for word in words:
        if result and re.fullmatch(r"--[\w-]+", result[-1]) and _NEGATIVE.fullmatch(word):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


def _epilog(examples: list[str]) -> dict[str, Any]:
    text = "examples:\n" + "\n".join(f"  torch-beltrami {example}" for example in examples)
    return {"epilog": text, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _add_device(command: argparse.ArgumentParser) -> None:
    text = "such as cpu (the default), cuda or cuda:1"
    command.add_argument("--device", type=_device, default="cpu", help=text)


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _add_device(command)
    add("--data-range", type=_positive, metavar="R", help="the span from black to white")
    add("--overwrite", action="store_true", help="replace existing outputs, but never an input")
    add("-q", "--quiet", action="store_true", help="show no progress bar and no remarks")


def _add_files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="image files, or folders of them")
    add("-o", "--output", required=True, help="a file for a single input, otherwise a folder")
    text = "refuse files with more pixels than this (default: those that would not fit in memory)"
    add("--max-pixels", type=_count, metavar="N", help=text)
    text = "of .npy files: auto (the default), none, or an axis"
    add("--channel-axis", type=_channel_axis, default="auto", metavar="A", help=text)
    add("--volume", action="store_true", help="filter along the file's Z axis, or its pages, too")
    text = "the value that marks no data, for a file that does not declare it"
    add("--missing", type=float, metavar="VALUE", help=text)
    text = "leave out inputs whose output exists, to go on with an interrupted run"
    add("--skip-existing", action="store_true", help=text)
    _add_common(command)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torch-beltrami",
        description="Edge-preserving diffusion for images and volumes.",
        **_epilog([examples[0] for examples in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, run: str, text: str) -> argparse.ArgumentParser:
        result = commands.add_parser(name, help=text, description=text, **_epilog(_EXAMPLES[name]))
        result.set_defaults(run=run)
        return result

    add = command(
        "demo", "demo.run", "learn a filter and denoise a photograph with it"
    ).add_argument
    add("-o", "--output", type=Path, default=Path(), metavar="DIR", help="the picture's folder")

    sigma = "the noise's deviation in the file's units, such as 25 of 255 (default: estimated)"
    denoise = command("denoise", "filters.denoise", "remove noise")
    _add_files(denoise)
    text = "take the noise as white, with this deviation in the file's units (default: find it)"
    denoise.add_argument("--sigma", type=_from_zero, metavar="S", help=text)
    text = "scale the noise that is assumed: below 1 keeps more grain, above 1 smooths more"
    denoise.add_argument("--strength", type=_from_zero, default=1.0, metavar="X", help=text)
    denoise.add_argument("--model", type=Path, metavar="FILE", help="from fit or tb.save")
    text = "also remove any of hot_pixels, stripes and smear, parted by commas"
    denoise.add_argument(
        "--remove", type=_artefacts, action="extend", default=[], metavar="WHAT", help=text
    )
    text = "print what each image was taken for, and the method for each group of channels"
    denoise.add_argument("--explain", action="store_true", help=text)

    smooth = command("smooth", "filters.smooth", "run the Beltrami flow")
    _add_files(smooth)
    add = smooth.add_argument
    text = "edges are steps above about 1/B of the range (default: 30)"
    add("--beta", type=_positive, default=30.0, metavar="B", help=text)
    add("--lam", type=_from_zero, default=0.0, metavar="L", help="fidelity weight (default: 0)")
    add("--dt", type=_positive, default=1.0, metavar="T", help="time step (default: 1)")
    add("--steps", type=_count, default=5, metavar="N", help="number of steps (default: 5)")
    add("--scheme", choices=BELTRAMI_SCHEMES, default="douglas", help="(default: douglas)")
    text = "distances between samples (default: the file's)"
    for parser_ in (smooth, denoise):
        parser_.add_argument("--spacing", type=_spacing, metavar="[Z,]Y,X", help=text)
        wraps = "the axes that wrap around: x for a panorama, y, or xy; a volume has z too"
        parser_.add_argument("--periodic", type=_axes, default="", metavar="AXES", help=wraps)

    deblur = command("deblur", "filters.deblur", "undo a known blur")
    _add_files(deblur)
    text = "an image, .npy or text file; gaussian:SIGMA; or motion:LENGTH,ANGLE"
    deblur.add_argument("--kernel", required=True, help=text)
    deblur.add_argument("--sigma", type=_from_zero, metavar="S", help=sigma)
    text = "poisson for photon counts: the result is never negative, and keeps their sum"
    deblur.add_argument("--noise", choices=("gaussian", "poisson"), default="gaussian", help=text)

    text = "srgb or an exponent: deblur in linear light, as suits a photograph (default: 1)"
    deblur.add_argument("--gamma", type=_gamma, metavar="G", help=text)

    learn = command("fit", "fit.run", "learn a model; an interrupted run resumes when repeated")
    add, noise = learn.add_argument, learn.add_mutually_exclusive_group()
    add("--clean", type=Path, metavar="DIR", help="clean images, or second noisy shots")
    text = "noisy images whose names match; without --clean, the model learns from these alone"
    noise.add_argument("--noisy", type=Path, metavar="DIR", help=text)
    text = "add noise of this deviation, in the files' units (default: a tenth of the range)"
    noise.add_argument("--sigma", type=_positive, metavar="S", help=text)
    text = f"simulate real noise of all kinds, or of some, parted by commas: {', '.join(KINDS)}"
    noise.add_argument("--noise", type=lambda x: x.split(","), metavar="real|KINDS", help=text)
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the model to write")
    text = f"layer (five steps, the default), a model file, or a network: {', '.join(PRETRAINED)}"
    add("--start", default="layer", metavar="MODEL", help=text)
    text = "updates (default: 1000, 500 for a network, or 300 without --clean)"
    add("--steps", type=_count, metavar="N", help=text)
    text = "learn a tb.AdaptiveBeltrami, whose parameters follow the noise nearby"
    add("--adaptive", action="store_true", help=text)
    text = "distances between samples, as Z Y X or Z,Y,X (default: the files')"
    add("--spacing", type=_spacing, nargs="+", metavar="H", help=text)
    text = "also write a picture of the learning curve and of a validation crop"
    add("--report", type=Path, metavar="FILE", help=text)
    add("--no-gain", action="store_true", help="fit no gain or offset between the two folders")
    add("--volume", action="store_true", help="learn a layer for volumes from stacks")
    add(
        "--lr",
        type=_positive,
        help="learning rate (default: 0.002 for a network, more for a layer)",
    )
    add("--shared", action="store_true", help="one beta, lam and dt for all steps, as RRE needs")
    add("--scheme", choices=BELTRAMI_SCHEMES, help="of the new layer (default: douglas)")
    add("--steady", action="store_true", help="learn beta and lam for the steady state, by RRE")
    add("--no-align", action="store_true", help="undo no shift between the images of a pair")
    add("--missing", type=float, metavar="VALUE", help="the value that marks no data")
    text = "of .npy files: auto (the default), none, or an axis"
    add("--channel-axis", type=_channel_axis, default="auto", metavar="A", help=text)
    add("--seed", type=_number(int, zero=True), default=0, help="(default: 0)")
    _add_common(learn)

    check = command("check", "check.run", "compare every layer with the CPU, and time it")
    _add_device(check)
    check.add_argument("--size", type=_count, metavar="N", help="the images' side (default: 256)")
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = make_parser()
    args = parser.parse_args(_join_negative_numbers(words))
    if args.run == "fit.run" and args.clean is None and args.noisy is None:
        parser.error("fit needs --clean, --noisy or both")
    return args
