"""A camera, run backwards to its sensor and forwards again with noise."""

import torch
from torch import Tensor
from torch.nn import functional as F

from .dice import Dice
from .processing import blur, luminance, rms


def sensor_noise(image: Tensor, shot: float, dice: Dice) -> Tensor:
    """What shot and read noise add to an RGB image once it is developed.

    `shot` is the share of the sensor's range that one photon fills.
    """
    gamma, toe = dice.uniform(1.7, 2.6), dice.scale(0.002, 0.03)
    black, white = toe ** (1 / gamma), (1 + toe) ** (1 / gamma)
    light = (black + (white - black) * image.clamp(min=0)) ** gamma - toe
    develop = _colour_matrix(dice)
    sites = _bayer(image.shape[1], image.shape[2], dice)
    raw = (_mix(develop.inverse(), light) * sites).sum(0, True).clamp(min=0)

    dark = dice.scale(0.001, 0.1)  # The light whose shot noise equals the read noise.
    noise = (shot * (raw + dark)).sqrt() * dice.normal(*raw.shape)
    if dice.chance(0.1):  # Each row has its own amplifier.
        noise += dice.uniform(0, 0.15) * (shot * dark) ** 0.5 * dice.normal(raw.shape[1], 1)
    if dice.chance(0.15):  # Warm pixels.
        noise *= 1 + dice.uniform(1, 3) * (dice.normal(*raw.shape) > 3)
    if dice.chance(0.5):
        noise = torch.maximum(noise, -raw)
    noisy = light + _mix(develop, _demosaic(noise, raw + noise, sites, dice))
    return ((noisy.clamp(min=0) + toe) ** (1 / gamma) - black) / (white - black) - image


def _mix(matrix: Tensor, image: Tensor) -> Tensor:
    return (matrix @ image.flatten(1)).view_as(image)


def _colour_matrix(dice: Dice) -> Tensor:
    """White balance, and then the saturation that the sensor's broad filters lack."""
    leak = torch.tensor([0.2, 0.6, 0.2]).float() * (0.4 * dice.normal(3, 3)).exp()
    saturation = dice.scale(0.9, 2.1)
    matrix = saturation * torch.eye(3).float() + (1 - saturation) * leak / leak.sum(1, True)
    return matrix * torch.tensor([dice.uniform(1, 2.4), 1, dice.uniform(1, 2.6)]).float()


def _bayer(height: int, width: int, dice: Dice) -> Tensor:
    """(3, H, W): one where the sensor measures that colour."""
    rows, columns = ((torch.arange(n) + dice.integer(2)) % 2 for n in (height, width))
    return (rows[:, None] + columns == torch.arange(3).view(3, 1, 1)).float()


def _beside(x: Tensor, axis: int, distance: int) -> tuple[Tensor, Tensor]:
    return x.roll(distance, axis), x.roll(-distance, axis)


def _demosaic(noise: Tensor, mosaic: Tensor, sites: Tensor, dice: Dice) -> Tensor:
    """Interpolate `noise` as the mosaic would be: bilinearly, or by Hamilton and Adams's rule.

    The second borrows detail from the other colours, and may follow the smoother direction.
    """
    borrow = 0.0 if dice.chance(0.2) else min(dice.uniform(0.5, 1.5), 1)
    greens, slopes = [], []
    for axis in (-1, -2):
        near, far = (torch.add(*_beside(noise, axis, d)) / 2 for d in (1, 2))
        greens.append(near + borrow / 2 * (noise - far))
        bend = 2 * mosaic - torch.add(*_beside(mosaic, axis, 2))
        slopes.append(torch.sub(*_beside(mosaic, axis, 1)).abs() + bend.abs())
    weight = torch.tensor(0.5).float()
    if dice.chance(0.5):
        across, down = (blur(x, 0.8) ** 4 for x in slopes)
        weight = (across + 1e-20) / (across + down + 2e-20)
    green = greens[0].lerp(greens[1], weight).lerp(noise, sites[1])
    sparse = F.pad((noise - borrow * green) * sites[::2], (1, 1, 1, 1))
    sparse = sparse[:, 1:-1] + (sparse[:, 2:] + sparse[:, :-2]) / 2
    others = borrow * green + sparse[..., 1:-1] + (sparse[..., 2:] + sparse[..., :-2]) / 2
    return torch.cat([others[:1], green, others[1:]])


def reduce_noise(noise: Tensor, image: Tensor, dice: Dice) -> Tensor:
    """What a camera's own filter leaves: soft grain, more of it at edges, and colour blotches."""
    grain = luminance(noise)
    colour = noise - grain
    grain = blur(grain, dice.uniform(0.3, 0.85))
    grain = grain.lerp(blur(grain, dice.scale(1, 4)), dice.uniform(0, 0.7))
    if dice.chance(0.4):
        grey = luminance(image)
        edges = blur((grey - blur(grey, 1.5)).abs(), 1.5)
        grain = grain * (1 + dice.uniform(0, 1) * edges / (edges + 0.02))
    colour = blur(colour, dice.scale(0.5, 3.5))
    colour = colour.lerp(blur(colour, dice.uniform(3, 8)), dice.uniform(0, 0.7))
    return grain + dice.scale(0.35, 1.4) * rms(grain) / rms(colour) * colour


def sharpen(image: Tensor, radius: float, amount: float) -> Tensor:
    grey = luminance(image)
    return image + amount * (grey - blur(grey, radius))
