"""Pictures that an automatic treatment of `tb.denoise` could mistake, and some that call for one.

Each is a (C, H, W) array in about [0, 1]. None comes from a test set.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import load
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter, rotate
from skimage import data

Case = tuple[str, np.ndarray, np.ndarray]
"""A name, the clean picture and the noisy one."""
SIDE = 128
_WIDE = 192  # So that a turned picture has no corners.


def _field(rng: np.random.Generator, width: tuple[float, float], channels: int = 1) -> np.ndarray:
    x = gaussian_filter(rng.normal(size=(channels, _WIDE, _WIDE)), (0, *width))
    return x / x.std()


def _crop(x: np.ndarray) -> np.ndarray:
    return np.atleast_3d(x)[40 : 40 + _WIDE, 150 : 150 + _WIDE].transpose(2, 0, 1) / 255


def _scenes(folder: Path) -> dict[str, np.ndarray]:
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:_WIDE, :_WIDE][:, None]
    photo, grey, page = _crop(data.astronaut()), _crop(data.camera()), Image.new("L", (_WIDE,) * 2)
    for row in range(0, _WIDE, 11):
        ImageDraw.Draw(page).text((0, row), "".join(rng.choice([*"etaoin shrdlu"], 50)), 255)
    stars = gaussian_filter((rng.random(x.shape) < 0.004) * rng.pareto(2, x.shape), (0, 0.8, 0.8))
    ripples, tint = 0.12 * _field(rng, (4, 0.5)), np.array([1, 0.8, 0.5])[:, None, None]
    fibres = np.exp(-((4 * _field(rng, (5, 5), 4)) ** 2))
    scenes = {
        "colour photograph": photo,
        "grey photograph": grey,
        "ripples": 0.5 + ripples,
        "tinted ripples": tint * (0.5 + ripples),
        "ripples on a photograph": photo * (1 + ripples),
        "ripples of each channel": 0.5 + 0.12 * _field(rng, (4, 0.5), 3),
        "rows of signals": 0.5 + 0.4 * np.sin(x * rng.uniform(0.1, 0.6, (_WIDE, 1)) + y * y),
        "tinted fine grain": tint * (0.5 + 0.1 * _field(rng, (0.6, 0.6))),
        "fine grain on a photograph": photo * (1 + 0.1 * _field(rng, (0.7, 0.7))),
        "print": 0.9 - 0.8 * np.array(page)[None] / 255,
        "lattice": 0.2 + 0.6 * ((x % 5 < 2) ^ (y % 7 < 3)),
        "fine chequerboard": 0.3 + 0.4 * ((x + y) % 2) * grey,
        "line screen": grey * (0.5 + 0.5 * (y % 2)),
        "barcode": 0.1 + 0.8 * (rng.random(_WIDE // 2) < 0.5).repeat(2) + 0 * y,
        "pixel art": rng.random((3, _WIDE // 4, _WIDE // 4)).repeat(4, 1).repeat(4, 2),
        "stars": 0.05 + stars,
        "two stains": fibres[:2],
        "four stains": fibres,
        "unequal stains": fibres[:3] * np.array([1, 0.3, 0.05])[:, None, None],
        "negative colours": photo - 0.6 * np.roll(photo, 1, 0),
        "spectral cube": np.einsum("bc,chw->bhw", rng.random((6, 3)) / 2, photo),
        "shading": (x + y) / (2 * _WIDE),
    }
    for i, texture in enumerate(load(folder / "brodatz56", "L")[::7]):
        scenes[f"Brodatz {7 * i}"] = texture[0, :, :_WIDE, :_WIDE].numpy()
    for i, picture in enumerate(load(folder / "bsds400")[::50]):
        scenes[f"BSDS {50 * i}"] = picture[0, :, 60 : 60 + _WIDE, 60 : 60 + _WIDE].numpy()
    return scenes


def _middle(x: np.ndarray) -> np.ndarray:
    inner = slice((_WIDE - SIDE) // 2, (_WIDE + SIDE) // 2)
    return x[:, inner, inner].astype("f4")


def innocent(folder: Path) -> Iterator[Case]:
    """Without noise and with light white noise; as they are, transposed, and turned by 30°."""
    rng = np.random.default_rng(1)
    for name, x in _scenes(folder).items():
        views = {"": x, ", transposed": x.swapaxes(1, 2)}
        views[", turned"] = rotate(x, 30, (1, 2), reshape=False, order=1)
        for view, clean in views.items():
            for sigma in 0, 0.01, 0.04:
                noisy = _middle(clean + rng.normal(0, sigma, clean.shape))
                yield f"{name}{view}, σ = {sigma}", _middle(clean), noisy


def spoiled(folder: Path) -> Iterator[Case]:
    """Photographs with the faults that the treatments are for."""
    rng, (y, x) = np.random.default_rng(2), np.mgrid[:_WIDE, :_WIDE][:, None]
    for i, picture in enumerate(load(folder / "bsds400")[25::50]):
        photo = picture[0, :, 60 : 60 + _WIDE, 60 : 60 + _WIDE].numpy()
        noise, grey = 0.05 * _field(rng, (0, 0), 3), photo.mean(0, keepdims=True)
        raw = np.take_along_axis(photo * [[[0.5]], [[1]], [[0.3]]], y % 2 + x % 2, 0)
        stuck, lamp = 50 * (rng.random(x.shape) < 0.001), 500 * (np.hypot(x - 90, y - 90) < 4)
        alpha, junk = 1.0 * (x > 80), rng.random(photo.shape)
        pairs = {
            "smeared noise": (photo, photo + 0.06 * _field(rng, (0, 1.5), 3)),
            "weak oval grain": (photo, photo + 0.02 * _field(rng, (2, 0.6), 3)),
            "coarse noise": (photo, photo + 0.05 * _field(rng, (0.8, 0.8), 3)),
            "shared noise": (photo, photo + noise[:1]),
            "path tracing": (photo**2.2, photo**2.2 * rng.gamma(16, 1 / 16, x.shape)),
            "photons": (grey, rng.poisson(10 * grey) / 10),
            "a mosaic": (raw, raw + noise[:1] / 2),
            "repeats": [v[:, ::2, ::2].repeat(2, 1).repeat(2, 2) for v in (photo, photo + noise)],
            "stuck pixels": (photo + stuck, photo + noise + stuck),
            "a lamp": (photo + lamp, photo + noise + lamp),
            "padding": (photo * alpha, (photo + noise) * alpha),
            "alpha": [np.vstack([np.where(alpha, v, junk), alpha]) for v in (photo, photo + noise)],
        }
        for name, (clean, noisy) in pairs.items():
            yield f"photograph {i} with {name}", _middle(clean), _middle(noisy)
