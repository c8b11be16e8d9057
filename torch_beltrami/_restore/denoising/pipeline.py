"""One call of `tb.denoise`, stage by stage."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._models.calibrated import Calibrated
from ..._models.net import BeltramiNet
from ..classes import warn_of_new_classes
from ..defects import cover
from ..holes import fill, for_each, put_back
from ..images import Pixels, narrow, widen
from ..noise import maps
from ..summary import Summary
from ..tiling import Region, part, wrapping
from . import calibration, correlated, methods
from .artefacts import REMOVERS
from .choice import choose
from .correlated import Outcome
from .encodings import Mosaic, decode_all
from .options import SMEAR, Options
from .sigma import arrange

_NEVER_NOISE = 40  # Times a given σ. A sample that stands out by less is not taken for a fault.
_AROUND_SOURCES = 32  # Samples of context.


@dataclass(frozen=True)
class Report:
    """What was chosen for one image. It holds no maps, so one can be kept for every image."""

    encodings: tuple[str, ...]
    steps: tuple[str, ...]
    noise: Tensor | None
    """The deviation that was found in each channel, or None if none was looked for."""

    def __str__(self) -> str:
        return "; ".join([*self.encodings, *self.steps])


def denoise_all(pixels: Pixels, sigma: object, options: Options) -> tuple[Any, list[Report]]:
    """The caller's kind of image, and a report on each image of its batch."""
    levels, reports = None if sigma is None else arrange(sigma, pixels), []
    if isinstance(model := options.model, Calibrated):
        scale = model.input_scale.cpu().double()
        levels = None if levels is None else levels / scale.view(-1, *[1] * options.ndim)
        options = replace(options, model=model.model, data_range=1.0)

    def work(i: int, image: Tensor, out: Tensor, holes: Tensor | None) -> None:
        if options.strength or options.remove:
            own = None if levels is None else levels[i, : len(image)]
            run = partial(_denoise_one, options=options)
            report = wrapping(run, options.periodic, image, out, holes, own)
            alpha = ("an alpha channel",) * (len(image) < pixels.values.shape[1])
            reports.append(replace(report, encodings=(*alpha, *report.encodings)))

    # A caller's model gets the image as it is, unless it is a network for RGB and that is RGBA.
    net = options.model
    may_have_alpha = net is None or (isinstance(net, BeltramiNet) and net.channels == 3)
    run = partial(for_each, work=work, may_have_alpha=may_have_alpha)
    if not isinstance(model, Calibrated):
        return run(pixels), reports
    result = calibration.run(pixels, model, run)
    return result, [x if x.noise is None else replace(x, noise=x.noise * scale) for x in reports]


def _denoise_one(
    image: Tensor, out: Tensor, holes: Tensor | None, sigma: Tensor | None, options: Options
) -> Report:
    # What the image is.
    is_known = options.model is not None or options.ndim == 3
    encodings, picture = ((), image) if is_known else decode_all(image)
    for encoding in encodings:
        sigma, holes = (None if x is None else encoding.decode(x) for x in (sigma, holes))
    picture = fill(picture, holes) if encodings else picture  # A mirrored mosaic is mixed up.
    for name in (name for name in REMOVERS if name in options.remove):
        planes = [REMOVERS[name](plane) for plane in widen(picture).flatten(0, -3)]
        picture = torch.stack(planes).view(picture.shape)

    # Which method serves each group of channels, and the run.
    result = out if picture is image else picture.clone()
    mosaic = any(isinstance(encoding, Mosaic) for encoding in encodings)
    plain = partial(_filter, options=options, aligned=not mosaic)
    automatic = sigma is None and options.model is None and not mosaic
    if not options.strength:
        outcome = Outcome([], [])
    elif automatic or SMEAR in options.remove:
        outcome = correlated.remove(picture, result, sigma, plain, options)
    else:
        outcome = Outcome([], plain(picture, result, sigma))
    kinds, steps, noise = outcome

    # The way back.
    if result is not out:
        for encoding in reversed(encodings):
            result = encoding.encode(result)
        out.copy_(result if result.dtype == out.dtype else narrow(result, out.dtype))
    searched = sigma is None and isinstance(options.model, BeltramiNet | None) and bool(steps)
    noise = _found(steps, len(picture), mosaic) if searched and noise is None else noise
    return Report(tuple(map(str, [*encodings, *kinds])), tuple(map(str, steps)), noise)


def _filter(
    picture: Tensor, out: Tensor, sigma: Tensor | None, options: Options, aligned: bool
) -> list[methods.Step]:
    """Denoise into `out`. Samples that would disturb their surroundings are covered meanwhile."""

    def denoised(
        image: Tensor, target: Tensor, level: Tensor | None, summary: Summary | None = None
    ) -> list[methods.Step]:
        summary = summary or Summary.of(image)
        steps = choose(image, summary, level, options, aligned=aligned)
        methods.run(steps, image, target.copy_(image), options)
        warn_of_new_classes(image, target, summary)
        return steps

    if options.model is not None:  # It may be there to remove stuck pixels.
        return denoised(picture, out, sigma)
    least = 0 if sigma is None else _NEVER_NOISE * sigma.max().item()
    outliers, scene, light_sources, plain, summary = cover(picture, least)
    steps = denoised(plain, out, sigma, summary)
    # Nothing diffuses beside so strong an edge, so light sources are filtered separately.
    if light_sources is not None:
        around = _bounding_box(light_sources)
        bright = torch.empty_like(part(scene, around))
        denoised(part(scene, around), bright, None if sigma is None else part(sigma, around))
        put_back(part(out, around), bright, part(light_sources, around))
    put_back(out, picture, outliers)
    return steps


def _bounding_box(mask: Tensor) -> Region:
    places = (mask.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(1, mask.ndim))
    return tuple(
        slice(max(int(x[0]) - _AROUND_SOURCES, 0), int(x[-1]) + _AROUND_SOURCES + 1) for x in places
    )


def _found(steps: list[methods.Step], channels: int, mosaic: bool) -> Tensor:
    levels = torch.zeros(channels, dtype=torch.float64, device="cpu")
    for step in steps:
        levels[list(step.group.channels)] = step.found
    return maps.overall(levels)[None] if mosaic else levels
