"""Refining logits: a guided deconvolution, and then votes by colour and by neighbourhood.

Times are in units of the squared radius. The constants were fitted on
 ECSSD and CamVid by `benchmarks/tune_refine.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._grid import Grid
from ..._kernels.pytorch.memory import pooled
from ..conduction import edge_weights, relax
from ..upsampling import guides
from .colours import add_by_colour, colours_of, histograms

_RADII = 50  # By default, the side of the image is this many radii.
_ITERATIONS = 2  # Of the deconvolution.
_OUTLIER = 12.0  # In mean absolute deviations. Photographs rarely reach it.
_RULED_OUT = 1e3  # A logit that lies further below the largest is a mask, such as −10⁴ or −∞.
_ABSENT = 50  # A class that leads nowhere is lowered by this many times its smallest gap.
_AT_ONCE, _GROUPS = 16, 8  # More classes than the first are taken in up to so many groups.


class Constants(NamedTuple):
    local: float = 0.29
    """As in `GuidedUpsample`."""
    depth: float = 1.5
    """No logit lies further below the largest than this many mean leads."""
    spread: float = 33.0
    """The time for which logits diffuse along the image."""
    blur: float = 1.4
    """The time of the plain diffusion that stands for the network's blur."""
    gain: float = 1.56
    """The step length of the deconvolution."""
    keep: float = 0.75
    """The weight of what the image's edges do not explain. It keeps objects that have none."""
    sharpness: float = 4.5
    """The mean lead of the largest logit, after scaling."""
    unlikely: float = 0.09
    """A probability counts for a class's colours as far as it exceeds this."""
    rare: float = 5e-5
    """A class with less than this share of the image has no full vote on colours."""
    prior: float = 2e-7
    """The share of the image that is added to each bin, and divided as the classes are."""
    far: float = 17.0
    """The time of the first vote."""
    far_weight: float = 0.2
    """Its weight, as a share of the second one's."""
    near: float = 2.5
    """The time of the second vote."""
    finish: float = 0.45
    """The time of the last smoothing, which removes the streaks of the long steps."""


CONSTANTS = Constants()


class Values(NamedTuple):
    radius: Tensor | None
    beta: Tensor
    smoothness: Tensor
    color: Tensor | None


def refine(
    logits: Tensor,
    image: Tensor,
    values: Values,
    grid: Grid,
    backend: str,
    recompute: Callable[..., Any],
) -> Tensor:
    """All tensors are batched. `recompute` calls a function and keeps only its inputs."""
    if logits.shape[1] == 1:
        pair = torch.cat([torch.zeros_like(logits), logits], 1)
        return refine(pair, image, values, grid, backend, recompute).diff(dim=1)
    radius, beta, smoothness, color = values
    c, one, classes = CONSTANTS, torch.ones_like(beta), logits.shape[1]
    image, known = _equalised(image)
    edges = guides.conductance(image, grid.unit(known), None, beta, c.local * one, grid, backend)
    flat = edge_weights(known, None, 0 * one, grid, backend)
    area = _squared_radius(radius, one, logits, grid)

    def diffused(u: Tensor, time: float, weights: Tensor = edges) -> Tensor:
        return relax(u, weights, time * area, grid, backend)

    def deconvolved(z: Tensor) -> Tensor:
        """A map that is smooth along the image, and looks like `z` when it is blurred."""
        u = diffused(z, c.spread)
        for _ in range(_ITERATIONS):
            error = pooled(torch.sub, z, diffused(u, c.blur, flat))
            u = pooled(torch.addcmul, u, diffused(error, c.spread), c.gain * one)
        return pooled(torch.addcmul, u, error, c.keep * one)

    def vote(q: Tensor, own: Tensor, time: float, weight: float) -> Tensor:
        return pooled(torch.addcmul, own, diffused(q, time), weight * c.sharpness * smoothness)

    def finished(q: Tensor, own: Tensor) -> Tensor:
        """At about the scale of the given logits."""
        scale = unit / (1 + smoothness + (0 if color is None else color))
        return diffused(pooled(torch.mul, vote(q, own, c.near, 1), scale), c.finish)

    def by_class(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        if classes <= _AT_ONCE:
            return function(*tensors)
        groups = (x.split(max(_AT_ONCE, -(-classes // _GROUPS)), 1) for x in tensors)
        return torch.cat([recompute(function, *x) for x in zip(*groups, strict=True)], 1)

    u, unit = _normalised(logits) if classes <= _AT_ONCE else recompute(_normalised, logits)
    u = by_class(deconvolved, u)
    q = pooled(torch.softmax, u, 1)
    if color is not None:
        colours = colours_of(image, known)
        counts = by_class(lambda q: histograms(_excess(q, c.unlikely), colours, backend), q)
        table = c.sharpness * color.flatten() * _shares(counts)
        u = by_class(partial(add_by_colour, colours=colours, backend=backend), u, table)
    q = by_class(partial(vote, time=c.far, weight=c.far_weight), q, u)
    q = pooled(torch.softmax, q, 1)
    return by_class(finished, q, u)


def _squared_radius(radius: Tensor | None, one: Tensor, like: Tensor, grid: Grid) -> Tensor:
    """In the units of the spacing. `radius` counts the finest samples."""
    if radius is None:
        volume = one * math.prod(like.shape[2:]) * math.prod(grid.spacing)
        return volume ** (2 / len(grid.axes)) / _RADII**2
    return (radius * min(grid.spacing)).square()


def _equalised(image: Tensor) -> tuple[Tensor, Tensor]:
    """Channels of zero mean and equal spread, without outliers; and one where all are finite."""
    axes, known = tuple(range(2, image.ndim)), image.detach().abs().amax(1, True) < math.inf
    share = known.to(image.dtype) / known.sum(axes, keepdim=True).clamp(min=1)
    image = image.where(known, 0)
    image = image - (image * share).sum(axes, keepdim=True)
    spread = (image.abs() * share).sum(axes, keepdim=True)
    image = (image / spread.where(spread > 0, 1)).clamp(-_OUTLIER, _OUTLIER)
    return image.where(known, 0), known.to(image.dtype)


def _normalised(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Finite logits of a fixed scale whose largest is zero, and what they were divided by.

    A class that leads nowhere is lowered further, or its most likely place would become an object.
    """
    axes, limit = tuple(range(2, logits.ndim)), torch.finfo(logits.dtype).max / 4
    z = pooled(torch.nan_to_num, logits, -limit, limit, -limit)
    z = pooled(torch.sub, z, z.amax(1, keepdim=True))
    lead = -z.where(z < 0, -limit).amax(1, keepdim=True)
    contested = lead < _RULED_OUT
    count = contested.sum(axes, keepdim=True)
    usual = lead.where(contested, 0).sum(axes, keepdim=True) / count.clamp(min=1)
    depth = CONSTANTS.depth * usual.where(count > 0, 1)
    unit = lead.minimum(depth).mean(axes, keepdim=True) / CONSTANTS.sharpness
    absence = (_ABSENT * z.amax(axes, keepdim=True)).maximum(-depth)
    return pooled(torch.addcdiv, absence / unit, pooled(torch.maximum, z, -depth), unit), unit


def _excess(q: Tensor, level: float) -> Tensor:
    return pooled(torch.clamp, pooled(torch.sub, q, level), 0)


def _shares(counts: Tensor) -> Tensor:
    """Each class's share of each bin, if all classes were equally large."""
    counts = counts / counts.sum((1, 2), keepdim=True).clamp(min=1)
    sizes = counts.sum(2, keepdim=True)
    density = (counts + CONSTANTS.prior * sizes) / (sizes + CONSTANTS.rare)
    return density / density.sum(1, keepdim=True).clamp(min=1e-12)
