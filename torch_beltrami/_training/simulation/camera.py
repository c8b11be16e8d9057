"""A camera, run backwards to its sensor and forwards again with noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .processing import blur, luminance, rms
from .random import Random


def sensor_noise(image: Tensor, shot: float, rng: Random) -> Tensor:
    """What shot and read noise add to an RGB image once it is developed.

    `shot` is the share of the sensor's range that one photon fills. The noise has no mean in
    linear light, but the tone curve and clipping give it one, mostly negative.
    """
    contrast = rng.uniform(0, 0.8) if rng.chance(0.25) else 0.0
    curve = _ToneCurve(rng.uniform(2, 2.6), rng.scale(1e-5, 0.005), contrast)
    light, saturate = curve.decode(image), _colour_matrix(rng)
    sites = _bayer(image.shape[1], image.shape[2], rng)
    balance = torch.tensor([rng.uniform(1, 2.4), 1, rng.uniform(1, 2.6)]).float()
    gains = (balance[:, None, None] * sites).sum(0, True)
    raw = (_mix(saturate.inverse(), light) * sites).sum(0, True).clamp(min=0) / gains

    dark = rng.scale(0.001, 0.1)  # The light whose shot noise equals the read noise.
    deviation = (shot * (raw + dark)).sqrt()
    noise = deviation * rng.normal(*raw.shape)
    if rng.chance(0.1):  # Each row has its own amplifier.
        noise += rng.uniform(0, 0.15) * (shot * dark) ** 0.5 * rng.normal(raw.shape[1], 1)
    if rng.chance(0.15):  # Warm pixels.
        noise *= 1 + rng.uniform(1, 3) * (rng.normal(*raw.shape) > 3)
    if rng.chance(0.6):
        noise = torch.maximum(noise, -raw) - deviation * _lift_by_clipping(raw / deviation)
    demosaic = _malvar if rng.chance(0.5) else _hamilton_adams
    noise = demosaic(gains * noise, gains * (raw + noise), sites, rng)
    return curve.encode(light + _mix(saturate, noise)) - image


class _ToneCurve(NamedTuple):
    """From linear light to stored values: a power with a finite slope at black, then an S."""

    gamma: float
    toe: float
    contrast: float

    def _power(self, light: Tensor | float) -> Tensor | float:
        return (light + self.toe) ** (1 / self.gamma) - self.toe ** (1 / self.gamma)

    def _steepened(self, x: Tensor) -> Tensor:
        inner = x.clamp(0, 1)
        return x + self.contrast * inner * (1 - inner) * (2 * inner - 1)

    def encode(self, light: Tensor) -> Tensor:
        return self._steepened(torch.as_tensor(self._power(light.clamp(min=0)) / self._power(1.0)))

    def decode(self, image: Tensor) -> Tensor:
        knots, image = torch.linspace(0, 1, 65).float(), image.clamp(min=0)
        inner = torch.from_numpy(np.interp(image, self._steepened(knots), knots)).float()
        power = (inner + (image - 1).relu()) * self._power(1.0) + self.toe ** (1 / self.gamma)
        return power**self.gamma - self.toe


def _lift_by_clipping(z: Tensor) -> Tensor:
    """The mean of standard normal noise that is clipped `z` below zero."""
    z = z.clamp(max=6)
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi) - z * torch.special.ndtr(-z)


def _mix(matrix: Tensor, image: Tensor) -> Tensor:
    return (matrix @ image.flatten(1)).view_as(image)


def _colour_matrix(rng: Random) -> Tensor:
    """Adds the saturation that the sensor's broad filters lack."""
    leak = torch.tensor([0.15, 0.7, 0.15]).float() * (0.5 * rng.normal(3, 3)).exp()
    saturation = rng.scale(0.9, 2.1)
    return saturation * torch.eye(3).float() + (1 - saturation) * leak / leak.sum(1, True)


def _bayer(height: int, width: int, rng: Random) -> Tensor:
    """(3, H, W): one where the sensor measures that colour."""
    rows, columns = ((torch.arange(n) + rng.integer(2)) % 2 for n in (height, width))
    return (rows[:, None] + columns == torch.arange(3).view(3, 1, 1)).float()


def _beside(x: Tensor, axis: int, distance: int) -> tuple[Tensor, Tensor]:
    return x.roll(distance, axis), x.roll(-distance, axis)


def _bilinear(sparse: Tensor) -> Tensor:
    """Fill in red or blue, which stand on every other row and column."""
    sparse = F.pad(sparse, (1, 1, 1, 1))
    sparse = sparse[:, 1:-1] + (sparse[:, 2:] + sparse[:, :-2]) / 2
    return sparse[..., 1:-1] + (sparse[..., 2:] + sparse[..., :-2]) / 2


def _malvar(noise: Tensor, mosaic: Tensor, sites: Tensor, rng: Random) -> Tensor:
    """Interpolate `noise` by the linear filters of Malvar, He and Cutler (2004)."""
    (near_x, far_x), (near_y, far_y) = (
        [torch.add(*_beside(noise, axis, d)) / 2 for d in (1, 2)] for axis in (-1, -2)
    )
    corners, bend = torch.add(*_beside(near_x, -2, 1)) / 2, noise - (far_x + far_y) / 2
    green = ((near_x + near_y + bend) / 2).lerp(noise, sites[1])
    in_row = near_x + (5 * noise - 4 * corners - 2 * far_x + far_y) / 8
    in_column = near_y + (5 * noise - 4 * corners - 2 * far_y + far_x) / 8
    rows, columns = (sites[::2].amax(axis, keepdim=True) for axis in (-1, -2))
    others = (
        (corners + 0.75 * bend).lerp(in_column, columns).lerp(in_row.lerp(noise, columns), rows)
    )
    return torch.cat([others[:1], green, others[1:]])


def _hamilton_adams(noise: Tensor, mosaic: Tensor, sites: Tensor, rng: Random) -> Tensor:
    """Interpolate `noise` as the mosaic would be: bilinearly, or by Hamilton and Adams's rule.

    The second borrows detail from the other colours, and may follow the smoother direction.
    """
    borrow = 0.0 if rng.chance(0.25) else min(rng.uniform(0.5, 1.5), 1)
    greens, slopes = [], []
    for axis in (-1, -2):
        near, far = (torch.add(*_beside(noise, axis, d)) / 2 for d in (1, 2))
        greens.append(near + borrow / 2 * (noise - far))
        bend = 2 * mosaic - torch.add(*_beside(mosaic, axis, 2))
        slopes.append(torch.sub(*_beside(mosaic, axis, 1)).abs() + bend.abs())
    weight = torch.tensor(0.5).float()
    if rng.chance(0.5):
        across, down = (blur(x, 0.8) ** 4 for x in slopes)
        weight = (across + 1e-20) / (across + down + 2e-20)
    green = greens[0].lerp(greens[1], weight).lerp(noise, sites[1])
    others = borrow * green + _bilinear((noise - borrow * green) * sites[::2])
    return torch.cat([others[:1], green, others[1:]])


def reduce_noise(noise: Tensor, image: Tensor, rng: Random) -> Tensor:
    """What a camera's own filter leaves: soft grain, more of it at edges, and colour blotches."""
    grain = luminance(noise)
    colour = noise - grain
    grain = blur(grain, rng.uniform(0.3, 0.85))
    grain = grain.lerp(blur(grain, rng.scale(1, 4)), rng.uniform(0, 0.7))
    if rng.chance(0.4):
        grey = luminance(image)
        edges = blur((grey - blur(grey, 1.5)).abs(), 1.5)
        grain = grain * (1 + rng.uniform(0, 1) * edges / (edges + 0.02))
    colour = blur(colour, rng.scale(0.5, 3.5))
    colour = colour.lerp(blur(colour, rng.uniform(3, 8)), rng.uniform(0, 0.7))
    return grain + rng.scale(0.35, 1.4) * rms(grain) / rms(colour) * colour


def sharpen(image: Tensor, radius: float, amount: float) -> Tensor:
    grey = luminance(image)
    return image + amount * (grey - blur(grey, radius))
