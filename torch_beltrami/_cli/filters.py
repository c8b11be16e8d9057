"""The commands `denoise`, `smooth` and `deblur`."""

import argparse
import os
from functools import cache, partial
from pathlib import Path

import torch
from torch import nn

from .._files import pillow
from .._files.blur import read_kernel
from .._files.document import Document
from .._layers.beltrami import BeltramiDiffusion
from .._models.calibrated import Calibrated, with_stored_calibration
from .._models.storage import load
from .._restore.deblur import Deblurrer
from .._restore.deblurring.kernel import normalised
from .._restore.denoising.options import Options
from .._restore.denoising.pipeline import denoise_all
from .._restore.images import Pixels
from .._restore.smooth import smooth as run_layer
from .._training.defaults import takes
from .batch import process
from .messages import warnings_about
from .pages import Filter, Spacing, stored_units

# The float32 copies of an image that a command holds at once, from the peak memory of large files.
_TILED, _TILED_VOLUME, _WHOLE = 1, 6, 5


def device_of(args: argparse.Namespace) -> torch.device:
    """Under `torchrun`, each rank of a machine takes its own GPU."""
    device = torch.device(args.device)
    if device.type == "cuda" and device.index is None:
        rank = int(os.environ.get("LOCAL_RANK", 0))
        return torch.device("cuda", rank % torch.cuda.device_count())
    return device


def _describe_noise(found: list[torch.Tensor], document: Document, dtype: torch.dtype) -> str:
    levels, unit = abs(document.scaling[0]) * torch.cat(found), "the file's units"
    if not dtype.is_floating_point and document.scaling[0] == 1:
        unit = f"levels of {8 * dtype.itemsize} bits"
    if len(found) > 1:
        amount = f"from {levels.min():.3g} to {levels.max():.3g} on its pages"
    else:
        amount = "of " + ", ".join(f"{x:.3g}" for x in levels.tolist())
        amount += " in its channels" * (len(levels) > 1)
    return f"found noise {amount} (a standard deviation, in {unit})"


def _joins(model: nn.Module | None, channels: int) -> bool:
    """Whether so many channels of a hyperstack go to the model together."""
    if model is None:
        return False
    wrapped = with_stored_calibration(model)
    bare, known = (
        (wrapped.model, wrapped.channels) if isinstance(wrapped, Calibrated) else (model, None)
    )
    return known == channels or (not takes(bare, 1) and takes(bare, channels))


def denoise(args: argparse.Namespace) -> int:
    model = None if args.model is None else load(args.model)

    def prepare(document: Document, remarks: list[str]) -> Filter:
        found: list[torch.Tensor] = []
        choices: dict[str, None] = {}

        def clean(pixels: Pixels, spacing: Spacing, periodic: list[bool]) -> object:
            options = Options.checked(
                pixels,
                strength=args.strength,
                remove=args.remove,
                spacing=spacing,
                periodic=periodic,
                model=model,
                data_range=args.data_range,
                device=device_of(args),
                progress=not args.quiet,
            )
            result, reports = denoise_all(pixels, stored_units(document, args.sigma), options)
            found.extend(report.noise for report in reports if report.noise is not None)
            choices.update(dict.fromkeys(map(str, reports if args.explain else ())))
            noise = [_describe_noise(found, document, pixels.values.dtype)] if found else []
            remarks[:] = [*noise, *choices]
            return result

        floats = _TILED_VOLUME if args.volume else _TILED
        return Filter(clean, args.volume, floats, joins=cache(partial(_joins, model)))

    return process(args, prepare, [] if args.model is None else [args.model])


def _is_photograph(document: Document, pixels: Pixels) -> bool:
    """Measurements are linear, and seldom come as a JPEG or as one RGB picture of 8 bits."""
    rgb = pixels.values.shape[1] == 3 and pixels.values.dtype == torch.uint8
    jpeg = pillow.NAMES.get(Path(document.name).suffix.lower()) == "JPEG"
    return jpeg or (rgb and len(document.pages) == 1)


def deblur(args: argparse.Namespace) -> int:
    taps = read_kernel(args.kernel)
    if taps.ndim == 3 and taps.shape[0] == taps.shape[1] != taps.shape[2] and not args.volume:
        raise ValueError(
            f"--kernel {args.kernel}: its shape {taps.shape} looks like (Y, X, Z) or a colour "
            "picture, but a kernel's three axes are (Z, Y, X); move them, or confirm with --volume"
        )
    with warnings_about(f"--kernel {args.kernel}"):
        kernel = normalised(taps)
    args.volume |= kernel.ndim == 3

    def prepare(document: Document, remarks: list[str]) -> Filter:
        sigma = stored_units(document, args.sigma)
        options = {
            "data_range": args.data_range,
            "device": device_of(args),
            "progress": not args.quiet,
            "gamma": args.gamma,
        }

        def sharpen(pixels: Pixels, *_: object) -> object:
            if kernel.ndim > pixels.layout.ndim:
                raise ValueError("the kernel has three axes, and the file has no Z axis")
            if args.gamma is None and args.noise == "gaussian" and _is_photograph(document, pixels):
                remarks[:] = ["if it is a photograph from a camera, --gamma srgb will do better"]
            own = kernel[(None,) * (pixels.layout.ndim - kernel.ndim)]
            return Deblurrer(own, args.noise, **options)(pixels, sigma)

        return Filter(sharpen, args.volume, _TILED)

    return process(args, prepare, [Path(args.kernel)])


def smooth(args: argparse.Namespace) -> int:
    def prepare(document: Document, remarks: list[str]) -> Filter:
        def flow(pixels: Pixels, spacing: Spacing, periodic: list[bool]) -> object:
            options = {"scheme": args.scheme, "ndim": pixels.layout.ndim, "spacing": spacing}
            options["periodic"] = periodic
            layer = BeltramiDiffusion(args.beta, args.lam, args.dt, args.steps, learn=(), **options)
            return run_layer(pixels, layer, args.data_range, device_of(args))

        return Filter(flow, args.volume or document.is_volume, _WHOLE, as_shown=False)

    return process(args, prepare)
