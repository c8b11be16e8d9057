"""The commands `denoise`, `smooth` and `deblur`."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from .._files.blur import read_kernel
from .._files.document import Document, upright
from .._layers.beltrami import BeltramiDiffusion
from .._models.storage import load
from .._restore import deblur as deblurring
from .._restore.denoise import Denoiser
from .._restore.images import narrow, unpack, widen
from .._restore.ranges import nominal_range
from .batch import process


def _device(args: argparse.Namespace) -> torch.device:
    """Under `torchrun`, each rank of a machine takes its own GPU."""
    device: torch.device = args.device
    if device.type == "cuda" and device.index is None:
        return torch.device(
            "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        )
    return device


def _each_page(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Document], None]:
    """Pages are filtered as they are shown, which is how a kernel is meant."""

    def apply(document: Document) -> None:
        for page in document.pages:
            result = function(upright(page.colour, page.orientation))
            page.colour = upright(result, page.orientation, undo=True)

    return apply


def _describe_noise(found: list[torch.Tensor]) -> str | None:
    if not found:
        return None
    if len(found) == 1:
        each = " in its channels" if len(found[0]) > 1 else ""
        return f"found noise of {', '.join(f'{x:.3g}' for x in found[0].tolist())}{each}"
    levels = torch.cat(found)
    return f"found noise from {levels.min():.3g} to {levels.max():.3g} on its pages"


def denoise(args: argparse.Namespace) -> int:
    model = None if args.model is None else load(args.model)
    options = (args.strength, model, args.data_range)
    denoiser = Denoiser(*options, device=_device(args), progress=not args.quiet)
    each_page = _each_page(lambda x: denoiser(unpack(x, -1), args.sigma))

    def apply(document: Document) -> str | None:
        denoiser.found.clear()
        each_page(document)
        return _describe_noise(denoiser.found)

    return process(args, apply, [] if args.model is None else [args.model])


def deblur(args: argparse.Namespace) -> int:
    kernel = read_kernel(args.kernel)
    options = {"data_range": args.data_range, "device": _device(args)}
    apply = _each_page(
        lambda x: deblurring.deblur(x, kernel, args.sigma, channel_axis=-1, **options)
    )
    return process(args, apply, [Path(args.kernel)])


def smooth(args: argparse.Namespace) -> int:
    if args.volume and args.channel_axis == "auto":
        args.channel_axis = None

    def apply(document: Document) -> None:
        depth = document.depth or (len(document.pages) if args.volume else None)
        spacing = args.spacing
        if spacing is None and document.spacing is not None:
            # In units of the finest axis, so that Δt means the same in metres and in microns.
            spacing = [h / min(document.spacing) for h in document.spacing]
        options = {"scheme": args.scheme, "ndim": 3 if depth else 2, "spacing": spacing}
        layer = BeltramiDiffusion(args.beta, args.lam, args.dt, args.steps, learn=(), **options)
        for start in range(0, len(document.pages), depth or 1):
            pages = document.pages[start : start + (depth or 1)]
            if len({(page.colour.shape, page.colour.dtype) for page in pages}) > 1:
                raise ValueError("its pages differ in size or type, so they are no volume")
            stack = np.stack([page.colour for page in pages], dtype=pages[0].colour.dtype)
            values, rebuild, *_ = unpack(stack, -1)
            scale = nominal_range(values, args.data_range)
            x = (widen(values) / scale).to(_device(args))
            x = layer(x.transpose(0, 1)).transpose(0, 1) if depth else layer(x)
            if not x.isfinite().all():
                raise FloatingPointError("the flow diverged; lower --dt, or use --scheme douglas")
            results = rebuild(narrow(x.cpu() * scale, values.dtype))
            for page, result in zip(pages, results, strict=True):
                page.colour = result

    return process(args, apply)
