"""Synthetic scenes with depth: tilted, patterned shapes that hide each other."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor


def _swell(rng: np.random.Generator, side: int, size: float) -> np.ndarray:
    """A smooth random field with features of about `size` pixels."""
    coarse = torch.from_numpy(rng.standard_normal((1, 1, *[int(side / size) + 2] * 2), "f4"))
    return torch.nn.functional.interpolate(coarse, side, mode="bicubic")[0, 0].numpy()


def _colour(rng: np.random.Generator) -> np.ndarray:
    return (rng.uniform(0.1, 0.85) + rng.normal(0, rng.uniform(0.02, 0.2), (3, 1))).astype("f4")


def _paint(rng: np.random.Generator, mask: np.ndarray) -> np.ndarray:
    """Colours for the pixels of a shape. Its pattern has edges where its depth has none."""
    side, colour = len(mask), _colour(rng)
    for _ in range(rng.integers(3)):
        pattern = _swell(rng, side, np.exp(rng.uniform(1.2, 4)))[mask] - rng.uniform(0, 1.3)
        colour = colour + rng.random() * (_colour(rng) - colour) * (8 * pattern).clip(0, 1)
    shade = 0.15 * _swell(rng, side, rng.uniform(20, 90))
    shade += 0.15 * rng.random() ** 2 * _swell(rng, side, rng.uniform(1.5, 5))
    return colour * np.exp(shade[mask])


def scene(rng: np.random.Generator, side: int = 192) -> Tensor:
    """(4, side, side): red, green, blue, and inverse depth, all in about [0, 1]."""
    y, x = np.mgrid[:side, :side].astype("f4") / side
    picture, depth = np.empty((3, side, side), "f4"), np.full((side, side), -9, "f4")
    levels = np.sort(rng.uniform(0.1, 0.9, rng.integers(4, 24)))
    for i, level in enumerate(0.5 + (levels - 0.5) * rng.uniform(0.3, 1)):
        (top, left), angle = rng.random(2), rng.uniform(0, np.pi) * (rng.random() < 0.7)
        along = (x - left) * np.cos(angle) + (y - top) * np.sin(angle)
        across = (y - top) * np.cos(angle) - (x - left) * np.sin(angle)
        width, length = np.exp(rng.uniform((-4.5, -2.8), (-1, -0.5)))
        power = rng.choice([1, 2, 2, 8])
        radius = (abs(along / length) ** power + abs(across / width) ** power) ** (1 / power)
        radius += 0.25 * (rng.random() < 0.4) * _swell(rng, side, rng.uniform(8, 40))
        tilt = rng.normal(0, 0.08, 2)
        surface = level + tilt[0] * along + tilt[1] * across + 0.005 * _swell(rng, side, 40)
        surface += rng.uniform(0, 0.3) * width * np.sqrt((1 - radius**2).clip(0))
        mask = ((radius < 1) | (i == 0)) & (surface > depth)
        picture[:, mask], depth[mask] = _paint(rng, mask), surface[mask]
    picture = ndimage.gaussian_filter(picture, (0, *[rng.uniform(0.4, 1)] * 2))
    picture += rng.normal(0, rng.uniform(0.001, 0.012), picture.shape)
    return torch.from_numpy(np.concatenate([picture.clip(0, 1), depth[None]]))


def stereo_pair() -> Tensor:
    """The same from the motorcycle that scikit-image ships. Unknown depth is NaN."""
    from skimage import data

    left, _, disparity = data.stereo_motorcycle()
    depth = np.where(np.isfinite(disparity), disparity / 64, np.nan)
    return torch.from_numpy(np.dstack([left / 255, depth])).permute(2, 0, 1).float()
