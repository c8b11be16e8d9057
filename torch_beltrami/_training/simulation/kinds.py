"""The kinds of noise. Each gives a pair: the picture that is wanted back, and its noisy version.

The first may differ from the image passed in, as a dimmer or sharpened scene does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import processing
from .camera import reduce_noise, sensor_noise, sharpen
from .dice import Dice
from .processing import blur, luminance, resize, rms, to_8_bits

Pair = tuple[Tensor, Tensor]


def none(image: Tensor, dice: Dice) -> Pair:
    image = to_8_bits(image) if dice.chance(0.7) else image
    return image, image


def white(image: Tensor, dice: Dice) -> Pair:
    sigma = dice.scale(8, 55) if dice.chance(0.5) else dice.scale(1, 12 if dice.chance(0.7) else 90)
    return _stored(image, sigma / 255 * dice.normal(*image.shape), dice, 0.2)


def uneven(image: Tensor, dice: Dice) -> Pair:
    """White, with a level that differs between the channels, across the picture, or both."""
    noise, which = dice.scale(4, 45) / 255 * dice.normal(*image.shape), dice.integer(3)
    if which != 0 or len(image) == 1:
        swell = blur(dice.normal(1, *image.shape[1:]), dice.scale(15, 60))
        noise *= (dice.uniform(0.2, 0.7) * (swell - swell.mean()) / rms(swell)).exp()
    if which != 1:
        noise *= (0.6 * dice.normal(len(image), 1, 1)).exp()
    return _stored(image, noise, dice, 0.3)


def _grains(shape: Sequence[int], dice: Dice) -> Tensor:
    noise = blur(dice.normal(*shape), dice.scale(0.4, 1.8))
    noise = noise / rms(noise) + dice.uniform(0, 0.7) ** 2 * dice.normal(*shape)
    return dice.scale(3, 35) / 255 / rms(noise) * noise


def grain(image: Tensor, dice: Dice) -> Pair:
    """Several pixels wide, as in film or an enlargement, and partly shared by the channels."""
    noise = _grains(image.shape, dice)
    return _stored(image, noise + dice.uniform(0, 1.2) ** 2 * noise.mean(0), dice, 0.5)


def luminance_only(image: Tensor, dice: Dice) -> Pair:
    shape = (1, *image.shape[1:])
    fine = dice.chance(0.5)
    noise = dice.scale(3, 40) / 255 * dice.normal(*shape) if fine else _grains(shape, dice)
    return _stored(image, noise, dice, 0.5)


def photons(image: Tensor, dice: Dice) -> Pair:
    """Counts, from hundreds in the highlights down to a background that is mostly zero."""
    light = image.clamp(0, 1)
    if dice.chance(0.5):
        light = (light - dice.uniform(0.5, 1) * light.mean()).clamp(min=0)
    light = light ** dice.uniform(1, 2)
    peak = dice.scale(2, 400)
    light = light / light.max().clamp(min=0.05) + dice.scale(0.003, 0.3)
    noise = dice.poisson(peak * light) - peak * light
    if dice.chance(0.3):  # A photomultiplier's gain varies from one photon to the next.
        counts = (noise + peak * light).clamp(min=0)
        noise += dice.uniform(0.2, 0.7) * counts.sqrt() * dice.normal(*light.shape)
    if dice.chance(0.5):
        noise += dice.scale(0.1, 3) * dice.normal(*light.shape)
    if dice.chance(0.25):  # A scanner's amplifier lags along the line.
        noise = noise.lerp(noise.roll(1, 1 + dice.integer(2)), dice.uniform(0.05, 0.45))
    gain = dice.uniform(0.3, 0.9)
    return _stored(gain * light, gain / peak * noise, dice, 0.3)


def _exposed(image: Tensor, dice: Dice) -> Tensor:
    """High ISO goes mostly with dark and dull scenes, and now and then with burnt highlights."""
    if dice.chance(0.12):
        return image.clamp(min=0) * dice.uniform(1.1, 2.2)
    image = image.clamp(0, 1)
    image = image.lerp(image.mean((1, 2), True), dice.uniform(0, 0.7) * dice.chance(0.4))
    return image * (dice.uniform(0.2, 1) if dice.chance(0.6) else 1)


def _on_sensor(image: Tensor, shot: float, dice: Dice) -> Tensor:
    """Three channels of noise, whatever the image has."""
    return sensor_noise(
        image if len(image) == 3 else luminance(image).expand(3, -1, -1), shot, dice
    )


def raw(image: Tensor, dice: Dice) -> Pair:
    """Developed with no filtering, as phones' raw files are."""
    image = _exposed(image, dice)
    noise = _on_sensor(image, dice.scale(1.5e-4, 4e-2), dice)
    return _stored(image, noise if len(image) == 3 else luminance(noise), dice, 1)


def camera(image: Tensor, dice: Dice) -> Pair:
    """As a camera delivers it: filtered, sharpened, and often compressed or resized."""
    image = _exposed(image, dice)
    noise = reduce_noise(_on_sensor(image, dice.scale(2e-4, 4e-3), dice), image, dice)
    noise = noise if len(image) == 3 else luminance(noise)
    if dice.chance(0.5):
        radius, amount = dice.uniform(0.7, 1.5), dice.uniform(0.2, 1.2)
        image, noise = sharpen(image, radius, amount / 2), sharpen(noise, radius, amount)
    noise = noise * (dice.scale(2, 14) / 255 / rms(noise))
    if dice.chance(0.1):
        factor = dice.scale(0.6, 1.8)
        image, noise = resize(image, factor), resize(noise, factor)
    return _stored(image, noise, dice, 1, compressed=0.75)


def _stored(
    image: Tensor, noise: Tensor, dice: Dice, rounded: float, compressed: float = 0.3
) -> Pair:
    """With the chance `rounded`, clipped to 8 bits; and then, with `compressed`, as a JPEG."""
    if not dice.chance(rounded):
        return image, image + noise
    if len(image) not in (1, 3) or not dice.chance(compressed):
        return image.clamp(0, 1), to_8_bits(image + noise)
    quality = round(dice.uniform(88, 99) if dice.chance(0.5) else dice.uniform(65, 88))
    subsampling = min(dice.integer(4), 2)
    shift = (0, 0) if dice.chance(0.5) else (dice.integer(16), dice.integer(16))
    noisy = processing.jpeg(image + noise, quality, subsampling, shift)
    if subsampling == 0 or len(image) == 1:
        return image.clamp(0, 1), noisy
    # Colour detail that subsampling removes is no noise, and no filter brings it back.
    rounding = to_8_bits(image) - image.clamp(0, 1)
    return processing.jpeg(image, 100, subsampling, shift) - rounding, noisy


def _with_defects(pair: Pair, dice: Dice) -> Pair:
    """Stuck pixels, a stuck line or padding. They are in both pictures: a filter leaves them."""
    height, width = pair[0].shape[1:]
    stuck, which = torch.zeros(1, height, width, dtype=torch.bool), dice.integer(4)
    if which < 2:
        stuck = dice.normal(*pair[0].shape if which else stuck.shape) > dice.uniform(2.9, 3.8)
    elif which == 2:
        axis = 1 + dice.integer(2)
        stuck.select(axis, dice.integer(stuck.shape[axis])).fill_(True)
    else:
        rows = torch.arange(height)[:, None] - dice.uniform(-0.3, 1.3) * height
        columns = torch.arange(width) - dice.uniform(-0.3, 1.3) * width
        stuck |= rows**2 + columns**2 < (dice.uniform(0.03, 0.6) * width) ** 2
    value = (0.0, 1.0, dice.scale(1, 1000), -dice.scale(0.1, 100))[dice.integer(4)]
    return pair[0].masked_fill(stuck, value), pair[1].masked_fill(stuck, value)


class Kind(NamedTuple):
    draw: Callable[[Tensor, Dice], Pair]
    colour_share: float
    grey_share: float
    soft: float
    """How often its scenes are enlarged: today's sensors and microscopes outresolve their lens."""


KINDS = {
    "camera": Kind(camera, 0.29, 0.06, 0.8),
    "raw": Kind(raw, 0.25, 0.03, 0.85),
    "photons": Kind(photons, 0.04, 0.36, 0.55),
    "grain": Kind(grain, 0.04, 0.05, 0.3),
    "luminance": Kind(luminance_only, 0.02, 0.01, 0.2),
    "uneven": Kind(uneven, 0.04, 0.04, 0.1),
    "white": Kind(white, 0.24, 0.37, 0.08),
    "none": Kind(none, 0.08, 0.08, 0.15),
}


def choose_kind(names: Sequence[str], channels: int, dice: Dice) -> Kind:
    kinds = [KINDS[name] for name in names]
    shares = torch.tensor([x.colour_share if channels == 3 else x.grey_share for x in kinds])
    place = dice.uniform(0, shares.sum().item())
    return kinds[int((shares.cumsum(0)[:-1] < place).sum())]


def simulate(kind: Kind, image: Tensor, dice: Dice, *, defects: float = 0.0) -> Pair:
    """A (clean, noisy) pair, which has stuck samples with the chance `defects`."""
    pair = kind.draw(image.float(), dice)
    return _with_defects(pair, dice) if dice.chance(defects) else pair
