"""Which method serves each group of channels."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._models.net import BeltramiNet
from .. import channels, networks
from ..channels import Group
from ..defects import find_flat
from ..images import widen
from ..noise import maps
from ..noise.differences import along_rows
from ..summary import Summary
from ..units import Units
from . import methods, volumes
from .components import Basis, Components
from .methods import Blind, Keep, Method, OwnModel, Signal, Step, White
from .options import Options


def choose(
    image: Tensor, summary: Summary, sigma: Tensor | None, options: Options, *, aligned: bool = True
) -> list[Step]:
    """The steps that denoise (C, *spatial). A `sigma` broadcasts to it.

    Channels that are not `aligned`, such as the planes of a mosaic, are filtered one by one.
    """
    model = options.model
    if model is not None and not isinstance(model, BeltramiNet):
        return [Step(Group.all(image), OwnModel(model))]
    if sigma is not None and (sigma == sigma[:1]).all():
        sigma = sigma[:1]
    groups = _groups(image, summary, sigma, model) if aligned else channels.separately(image)
    return [_step(image, summary, group, sigma, model, options) for group in groups]


def _groups(
    image: Tensor, summary: Summary, sigma: Tensor | None, net: BeltramiNet | None
) -> list[Group]:
    if net is not None:
        return [Group.all(image)] if net.channels > 1 else channels.by_count(image, summary, 1)
    if image.ndim == 4 or (
        sigma is not None and len(sigma) > 1 and channels.is_grey(image, summary)
    ):
        return channels.separately(image)
    if len(image) == 3 and sigma is not None and len(sigma) == 1:
        return channels.by_count(image, summary)  # One σ means that the channels have like units.
    return (channels.by_content if len(image) == 3 else channels.by_likeness)(image, summary)


def _step(
    whole: Tensor,
    summary: Summary,
    group: Group,
    sigma: Tensor | None,
    net: BeltramiNet | None,
    options: Options,
) -> Step:
    image, summary = group.read(whole), group.summary(summary)
    sigma = sigma if sigma is None or len(sigma) == 1 else group.read(sigma)
    if net is None and image.ndim == 4:
        return Step(group, *volumes.choose(image, sigma, options, partial(_plane, options)))
    if net is None and min(image.shape[1:]) == 1:
        levels = along_rows(widen(image).flatten(1)) if sigma is None else sigma.flatten(1)
        return Step(group, Signal(options.strength * levels), levels[:, 0].cpu().double())
    if net is None and len(image) > 1 and len(whole) != 3:
        return Step(group, *_components(image, sigma, options))
    if sigma is not None:
        return Step(group, _white(summary, group, sigma, net, options))
    return Step(group, *_blind(image, summary, group, net, options))


def _plane(options: Options, plane: Tensor, out: Tensor, sigma: Tensor | None) -> None:
    planar = replace(options, ndim=2, progress=False)
    methods.run(choose(plane, Summary.of(plane), sigma, planar), plane, out, planar)


def _components(image: Tensor, sigma: Tensor | None, options: Options) -> tuple[Method, Tensor]:
    if sigma is None:
        levels = maps.deviations(image, options.device)
    else:
        levels = maps.overall(sigma.flatten(1).T).expand(len(image))
    if not levels.any():
        return Keep(), levels
    basis = Basis.of(image, levels.clamp(min=1e-6 * levels[levels > 0].min()))
    components = basis.components(image)
    rotated = None if sigma is None else basis.deviations(sigma)
    if rotated is not None and torch.allclose(rotated, rotated[:1], rtol=1e-4):
        rotated = rotated[:1]
    options = replace(options, data_range=None)
    summary = Summary.of(components)
    steps = [
        _step(components, summary, x, rotated, None, options)
        for x in channels.separately(components)
    ]
    return Components(basis, steps), levels


def _blind(
    image: Tensor, summary: Summary, group: Group, own: BeltramiNet | None, options: Options
) -> tuple[Method, Tensor | float]:
    def as_white(levels: Tensor, padding: Tensor | None = None) -> tuple[Method, Tensor]:
        sigma = maps.overall(levels).view([1] * image.ndim)
        return _white(summary, group, sigma, own, options, padding), levels

    if own is not None and not own.blind:
        return as_white(maps.deviations(image, options.device))
    if (units := Units.for_blind_network(summary, group.gains)) is None:
        return Keep(), 0.0
    net = own or networks.shipped(len(image), options.device, blind=True)
    found, padding = maps.find(net, image, units), find_flat(image)
    padded = maps.padded_cells(padding, found)
    noise = maps.up_to(padded, found)
    confidence = None if own is not None else maps.confidence(noise, image, units)
    levels, plain = maps.judge(found, units, padded, confidence)
    if confidence is None:
        return Blind(net, noise, units, padding, keeps_flux=False), levels
    if plain and group.gains is None:
        return as_white(levels, padding)  # The networks that know no other noise are faster.
    # In colour, a tone curve and clipping have usually moved the mean, and the network undoes that.
    return Blind(net, noise.scaled(confidence), units, padding, keeps_flux=len(image) == 1), levels


def _white(
    summary: Summary,
    group: Group,
    sigma: Tensor,
    own: BeltramiNet | None,
    options: Options,
    padding: Tensor | None = None,
) -> Method:
    if not sigma.numpy().any():
        return Keep()
    sigma = options.strength * sigma
    # Only a blind network knows noise whose level differs between the channels.
    net = own or networks.shipped(len(summary.values), options.device, blind=len(sigma) > 1)
    if net.blind:
        units = Units.for_blind_network(summary, group.gains)
        return Keep() if units is None else White(net, sigma, units)
    sigma = sigma if len(sigma) == 1 else maps.overall(sigma)[None]
    usual = float(np.quantile(sigma.numpy(), 0.5, method="lower") or sigma.numpy().max())
    return White(net, sigma, Units.for_white_noise(summary, usual, options.data_range), padding)
