"""The kinds of noise. Each gives a pair: the picture that is wanted back, and its noisy version.

The first may differ from the image passed in, as a dimmer or sharpened scene does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import processing
from .camera import reduce_noise, sensor_noise, sharpen
from .processing import blur, luminance, resize, rms, to_8_bits
from .random import Random

Pair = tuple[Tensor, Tensor]


def none(image: Tensor, rng: Random) -> Pair:
    image = to_8_bits(image) if rng.chance(0.7) else image
    return image, image


def white(image: Tensor, rng: Random) -> Pair:
    sigma = rng.scale(8, 55) if rng.chance(0.5) else rng.scale(1, 12 if rng.chance(0.7) else 90)
    return _stored(image, sigma / 255 * rng.normal(*image.shape), rng, 0.2)


def uneven(image: Tensor, rng: Random) -> Pair:
    """White, with a level that differs between the channels, across the picture, or both."""
    noise, which = rng.scale(4, 45) / 255 * rng.normal(*image.shape), rng.integer(3)
    if which != 0 or len(image) == 1:
        swell = blur(rng.normal(1, *image.shape[1:]), rng.scale(15, 60))
        noise *= (rng.uniform(0.2, 0.7) * (swell - swell.mean()) / rms(swell)).exp()
    if which != 1:
        noise *= (0.6 * rng.normal(len(image), 1, 1)).exp()
    return _stored(image, noise, rng, 0.3)


def _grains(shape: Sequence[int], rng: Random) -> Tensor:
    noise = blur(rng.normal(*shape), rng.scale(0.4, 1.8))
    noise = noise / rms(noise) + rng.uniform(0, 0.7) ** 2 * rng.normal(*shape)
    return rng.scale(3, 35) / 255 / rms(noise) * noise


def grain(image: Tensor, rng: Random) -> Pair:
    """Several pixels wide, as in film or an enlargement, and partly shared by the channels."""
    noise = _grains(image.shape, rng)
    return _stored(image, noise + rng.uniform(0, 1.2) ** 2 * noise.mean(0), rng, 0.5)


def luminance_only(image: Tensor, rng: Random) -> Pair:
    shape = (1, *image.shape[1:])
    fine = rng.chance(0.5)
    noise = rng.scale(3, 40) / 255 * rng.normal(*shape) if fine else _grains(shape, rng)
    return _stored(image, noise, rng, 0.5)


def photons(image: Tensor, rng: Random) -> Pair:
    """Counts, from hundreds in the highlights down to a background that is mostly zero."""
    light = image.clamp(0, 1)
    if rng.chance(0.5):
        light = (light - rng.uniform(0.5, 1) * light.mean()).clamp(min=0)
    light = light ** rng.uniform(1, 2)
    peak = rng.scale(2, 400)
    light = light / light.max().clamp(min=0.05) + rng.scale(0.003, 0.3)
    noise = rng.poisson(peak * light) - peak * light
    if rng.chance(0.3):  # A photomultiplier's gain varies from one photon to the next.
        counts = (noise + peak * light).clamp(min=0)
        noise += rng.uniform(0.2, 0.7) * counts.sqrt() * rng.normal(*light.shape)
    if rng.chance(0.5):
        noise += rng.scale(0.1, 3) * rng.normal(*light.shape)
    if rng.chance(0.25):  # A scanner's amplifier lags along the line.
        noise = noise.lerp(noise.roll(1, 1 + rng.integer(2)), rng.uniform(0.05, 0.45))
    gain = rng.uniform(0.3, 0.9)
    return _stored(gain * light, gain / peak * noise, rng, 0.3)


def _exposed(image: Tensor, rng: Random) -> Tensor:
    """High ISO goes mostly with dark and dull scenes, and now and then with burnt highlights."""
    if rng.chance(0.12):
        return image.clamp(min=0) * rng.uniform(1.1, 2.2)
    image = image.clamp(0, 1)
    image = image.lerp(image.mean((1, 2), True), rng.uniform(0, 0.7) * rng.chance(0.4))
    return image * (rng.uniform(0.2, 1) if rng.chance(0.6) else 1)


def _on_sensor(image: Tensor, shot: float, rng: Random) -> Tensor:
    """Three channels of noise, whatever the image has."""
    return sensor_noise(image if len(image) == 3 else luminance(image).expand(3, -1, -1), shot, rng)


def raw(image: Tensor, rng: Random) -> Pair:
    """Developed with no filtering, as phones' raw files are."""
    image = _exposed(image, rng)
    noise = _on_sensor(image, rng.scale(1.5e-4, 4e-2), rng)
    return _stored(image, noise if len(image) == 3 else luminance(noise), rng, 1)


def camera(image: Tensor, rng: Random) -> Pair:
    """As a camera delivers it: filtered, sharpened, and often compressed or resized."""
    image = _exposed(image, rng)
    noise = reduce_noise(_on_sensor(image, rng.scale(2e-4, 4e-3), rng), image, rng)
    noise = noise if len(image) == 3 else luminance(noise)
    if rng.chance(0.5):
        radius, amount = rng.uniform(0.7, 1.5), rng.uniform(0.2, 1.2)
        image, noise = sharpen(image, radius, amount / 2), sharpen(noise, radius, amount)
    noise = noise * (rng.scale(2, 14) / 255 / rms(noise))
    if rng.chance(0.1):
        factor = rng.scale(0.6, 1.8)
        image, noise = resize(image, factor), resize(noise, factor)
    return _stored(image, noise, rng, 1, compressed=0.75)


def _stored(
    image: Tensor, noise: Tensor, rng: Random, rounded: float, compressed: float = 0.3
) -> Pair:
    """With the chance `rounded`, clipped to 8 bits; and then, with `compressed`, as a JPEG."""
    if not rng.chance(rounded):
        return image, image + noise
    if len(image) not in (1, 3) or not rng.chance(compressed):
        return image.clamp(0, 1), to_8_bits(image + noise)
    quality = round(rng.uniform(88, 99) if rng.chance(0.5) else rng.uniform(65, 88))
    subsampling = min(rng.integer(4), 2)
    shift = (0, 0) if rng.chance(0.5) else (rng.integer(16), rng.integer(16))
    noisy = processing.jpeg(image + noise, quality, subsampling, shift)
    if subsampling == 0 or len(image) == 1:
        return image.clamp(0, 1), noisy
    # Colour detail that subsampling removes is no noise, and no filter brings it back.
    rounding = to_8_bits(image) - image.clamp(0, 1)
    return processing.jpeg(image, 100, subsampling, shift) - rounding, noisy


def _with_defects(pair: Pair, rng: Random) -> Pair:
    """Stuck pixels, a stuck line or padding. They are in both pictures: a filter leaves them."""
    height, width = pair[0].shape[1:]
    stuck, which = torch.zeros(1, height, width, dtype=torch.bool), rng.integer(4)
    if which < 2:
        stuck = rng.normal(*pair[0].shape if which else stuck.shape) > rng.uniform(2.9, 3.8)
    elif which == 2:
        axis = 1 + rng.integer(2)
        stuck.select(axis, rng.integer(stuck.shape[axis])).fill_(True)
    else:
        rows = torch.arange(height)[:, None] - rng.uniform(-0.3, 1.3) * height
        columns = torch.arange(width) - rng.uniform(-0.3, 1.3) * width
        stuck |= rows**2 + columns**2 < (rng.uniform(0.03, 0.6) * width) ** 2
    value = (0.0, 1.0, rng.scale(1, 1000), -rng.scale(0.1, 100))[rng.integer(4)]
    return pair[0].masked_fill(stuck, value), pair[1].masked_fill(stuck, value)


class Kind(NamedTuple):
    draw: Callable[[Tensor, Random], Pair]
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


def choose_kind(names: Sequence[str], channels: int, rng: Random) -> Kind:
    kinds = [KINDS[name] for name in names]
    shares = torch.tensor([x.colour_share if channels == 3 else x.grey_share for x in kinds])
    place = rng.uniform(0, shares.sum().item())
    return kinds[int((shares.cumsum(0)[:-1] < place).sum())]


def simulate(kind: Kind, image: Tensor, rng: Random, *, defects: float = 0.0) -> Pair:
    """A (clean, noisy) pair, which has stuck samples with the chance `defects`."""
    pair = kind.draw(image.float(), rng)
    return _with_defects(pair, rng) if rng.chance(defects) else pair
