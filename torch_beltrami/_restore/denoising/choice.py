"""Which method serves each group of channels."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._models.net import BeltramiNet
from .. import channels, networks, noise_maps
from ..channels import Group
from ..defects import find_flat
from ..images import widen
from . import methods, signals, volumes
from .components import Basis, Components
from .methods import Blind, Keep, Method, OwnModel, Signal, Step, White
from .options import Options

_SURE = 0.9  # Assuming a tenth too much noise does no harm.


def choose(
    image: Tensor, sigma: Tensor | None, options: Options, *, aligned: bool = True
) -> list[Step]:
    """The steps that denoise (C, *spatial). A `sigma` broadcasts to it.

    Channels that are not `aligned`, such as the planes of a mosaic, are filtered one by one.
    """
    model = options.model
    if model is not None and not isinstance(model, BeltramiNet):
        return [Step(Group.all(image), OwnModel(model))]
    if sigma is not None and (sigma == sigma[:1]).all():
        sigma = sigma[:1]
    groups = _groups(image, sigma, model) if aligned else channels.separately(image)
    return [_step(image, group, sigma, model, options) for group in groups]


def _groups(image: Tensor, sigma: Tensor | None, net: BeltramiNet | None) -> list[Group]:
    if net is not None:
        return [Group.all(image)] if net.channels > 1 else channels.by_count(image, 1)
    if image.ndim == 4 or (sigma is not None and len(sigma) > 1 and channels.is_grey(image)):
        return channels.separately(image)
    if len(image) == 3 and sigma is not None and len(sigma) == 1:
        return channels.by_count(image)  # One σ says that the channels are in like units.
    return channels.by_content(image) if len(image) == 3 else channels.by_likeness(image)


def _step(
    whole: Tensor, group: Group, sigma: Tensor | None, net: BeltramiNet | None, options: Options
) -> Step:
    image = group.read(whole)
    sigma = sigma if sigma is None or len(sigma) == 1 else group.read(sigma)
    if net is None and image.ndim == 4:
        return Step(group, *volumes.choose(image, sigma, options, partial(_plane, options)))
    if net is None and min(image.shape[1:]) == 1:
        levels = signals.noise_level(widen(image).flatten(1)) if sigma is None else sigma.flatten(1)
        return Step(group, Signal(options.strength * levels), levels[:, 0].cpu().double())
    if net is None and len(image) > 1 and len(whole) != 3:
        return Step(group, *_components(image, sigma, options))
    if sigma is not None:
        return Step(group, _white(image, group, sigma, net, options))
    return Step(group, *_blind(image, group, net, options))


def _plane(options: Options, plane: Tensor, out: Tensor, sigma: Tensor | None) -> None:
    planar = replace(options, ndim=2, progress=False)
    methods.run(choose(plane, sigma, planar), plane, out, planar)


def _components(image: Tensor, sigma: Tensor | None, options: Options) -> tuple[Method, Tensor]:
    if sigma is None:
        levels = noise_maps.deviations(image, options.device)
    else:
        levels = noise_maps.overall(sigma.flatten(1).T).expand(len(image))
    if not levels.any():
        return Keep(), levels
    basis = Basis.of(image, levels.clamp(min=1e-6 * levels[levels > 0].min()))
    components = basis.components(image)
    told = None if sigma is None else basis.deviations(sigma)
    if told is not None and torch.allclose(told, told[:1], rtol=1e-4):
        told = told[:1]
    options = replace(options, data_range=None)
    steps = [_step(components, x, told, None, options) for x in channels.separately(components)]
    return Components(basis, steps), levels


def _blind(
    image: Tensor, group: Group, own: BeltramiNet | None, options: Options
) -> tuple[Method, Tensor | float]:
    def as_white(levels: Tensor, padding: Tensor | None = None) -> tuple[Method, Tensor]:
        sigma = noise_maps.overall(levels).view([1] * image.ndim)
        return _white(image, group, sigma, own, options, padding), levels

    if own is not None and not own.blind:
        return as_white(noise_maps.deviations(image, options.device))
    if (units := channels.own_units(image, group.gains)) is None:
        return Keep(), 0.0
    net = own or networks.shipped(len(image), options.device, blind=True)
    noise, padding = noise_maps.find(net, image, units), find_flat(image)
    levels = noise_maps.summarise(noise, units, padding)
    noise = noise_maps.up_to(padding, noise)
    if own is not None:
        return Blind(net, noise, units, padding, keeps_flux=False), levels
    trust = noise_maps.trust(noise, image, units)
    plain = noise_maps.is_plain(noise, padding) and bool(trust.min() > _SURE)
    if plain and group.gains is None:
        return as_white(levels, padding)  # The networks that know no other noise are faster.
    # In colour, a tone curve and clipping have usually moved the mean, and the network undoes that.
    return Blind(net, noise.scaled(trust), units, padding, keeps_flux=len(image) == 1), levels


def _white(
    image: Tensor,
    group: Group,
    sigma: Tensor,
    own: BeltramiNet | None,
    options: Options,
    padding: Tensor | None = None,
) -> Method:
    if not sigma.any():
        return Keep()
    sigma = options.strength * sigma
    # Only a blind network knows noise whose level differs between the channels.
    net = own or networks.shipped(len(image), options.device, blind=len(sigma) > 1)
    if net.blind:
        units = channels.own_units(image, group.gains)
        return Keep() if units is None else White(net, sigma, units)
    sigma = sigma if len(sigma) == 1 else noise_maps.overall(sigma)[None]
    usual = sigma.median().item() or sigma.max().item()
    return White(net, sigma, networks.white_units(image, usual, options.data_range), padding)
