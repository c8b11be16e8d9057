"""Pictures that are busy from edge to edge, so that a network cannot take all detail for noise."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

SIDE = 160
Generator = np.random.Generator


def _scale(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / (x.std() + 1e-9)


def _filtered(rng: Generator, response: np.ndarray) -> np.ndarray:
    return _standard(np.fft.ifft2(response * np.fft.fft2(rng.normal(size=response.shape))).real)


def _swells(rng: Generator, size: float, side: int = SIDE) -> np.ndarray:
    return _filtered(rng, ndimage.fourier_gaussian(np.ones((side, side)), size))


def _turned(rng: Generator, grid: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(4) * np.pi / 4
    cos, sin = np.cos(angle).round(12), np.sin(angle).round(12)
    return cos * grid[0] + sin * grid[1], cos * grid[1] - sin * grid[0]


def _motif(rng: Generator, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A function with a period of one in both coordinates, or tiles of that size."""
    a, b, width = u % 1 - 0.5, v % 1 - 0.5, rng.uniform(0.12, 0.4)
    i, j = (np.floor(x).astype(int) for x in (u, v))
    match rng.integers(10):
        case 0:  # Atoms.
            return np.exp(-(a**2 + b**2) / width**2)
        case 1:  # A few waves.
            orders = [(1, 0), *rng.integers(-2, 3, (rng.integers(4), 2))]
            return sum(rng.normal() * np.cos(2 * np.pi * (m * u + n * v)) for m, n in orders)
        case 2:  # A chequerboard.
            return 1.0 * (a * b > 0)
        case 3:  # Stripes, a mesh or bricks.
            joints = np.abs((u + rng.integers(2) * j / 2) % 1 - 0.5) < width * rng.integers(2)
            return 1.0 * ((np.abs(b) < width) | joints)
        case 4:  # A halftone.
            tone = width + rng.uniform(0, 0.15) * _swells(rng, len(u) / 20, len(u))
            return 1.0 * (np.hypot(a, b) < tone)
        case 5 | 6:  # A plain weave, a twill or a satin, with threads of uneven tone.
            repeat, (warp, weft) = rng.integers(2, 6), rng.normal(1, width / 2, (2, 512))
            over = (i + j) % repeat < max(repeat // 2, 1)
            along, across = warp[i % 512] * np.cos(np.pi * a), weft[j % 512] * np.cos(np.pi * b)
            return np.where(over, along, rng.uniform(0.2, 1) * across)
        case 7:  # Any small tile, repeated, as in a sensor's mosaic.
            n = rng.integers(2, 5)
            return rng.random((n, n))[
                np.floor(n * u).astype(int) % n, np.floor(n * v).astype(int) % n
            ]
        case 8:  # Tiles of unrelated tones.
            return rng.random((128, 128))[i % 128, j % 128]
        case _:  # Tiles with joints.
            joints = np.maximum(np.abs(a), np.abs(b)) > 0.5 - width / 2
            return np.where(joints, 0, rng.normal(1, width, (128, 128))[i % 128, j % 128])


def lattice(rng: Generator) -> np.ndarray:
    """A repeating pattern: exact, as a machine draws it, or a little bent and uneven."""
    fineness, period = int(rng.integers(1, 3)), _scale(rng, 1.9, 20)
    period = round(period) if rng.random() < 0.4 else period
    grid = (np.mgrid[: fineness * SIDE, : fineness * SIDE] + 0.5) / fineness
    if natural := rng.random() < 0.55:
        size = _scale(rng, 2, 20)
        bends = [_swells(rng, fineness * size, fineness * SIDE) for _ in range(2)]
        grid = grid + size * _scale(rng, 0.02, 0.35) * np.array(bends)
    u, v = (x / period for x in _turned(rng, grid))
    if rng.random() < 0.4:
        u, v = u + rng.choice([0, 0.5, rng.random()]) * v, v * _scale(rng, 0.4, 1.2)
    pattern = _motif(rng, u, v).reshape(SIDE, fineness, SIDE, fineness).mean((1, 3))
    if natural:
        pattern = pattern * np.exp(rng.uniform(0, 0.3) * _swells(rng, _scale(rng, 0.7, 10)))
        pattern = _standard(pattern) + rng.uniform(0, 0.8) ** 2 * grain(rng)
    return pattern


def grain(rng: Generator) -> np.ndarray:
    """A random field, such as wood, sand or cork, which may be cut into blobs or veins."""
    u, v = _turned(rng, np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))
    radius = np.hypot(u * (1 if rng.random() < 0.5 else _scale(rng, 1.3, 15)), v)
    if rng.random() < 0.7:
        response = (1 + (radius / _scale(rng, 0.02, 0.3)) ** 2) ** -rng.uniform(0.5, 1.5)
    else:
        peak = _scale(rng, 0.05, 0.3)
        response = 1 / (1 + ((radius - peak) / (peak * rng.uniform(0.2, 0.8))) ** 2)
    field = _filtered(rng, response)
    shaped = [field, np.tanh(2 * field + rng.normal()), np.abs(field), np.exp(0.5 * field)]
    field = shaped[rng.integers(4)]
    field = ndimage.gaussian_filter(field, rng.uniform(0.3, 0.7))
    return _standard(_standard(field) + rng.uniform(0, 0.5) * _swells(rng, _scale(rng, 2, 12)))


def leaves(rng: Generator) -> np.ndarray:
    """Small things that cover each other: pebbles, scales, straw or fibres."""
    side, size, thin = 3 * SIDE, 3 * _scale(rng, 1, 7), rng.random() < 0.4
    draw = ImageDraw.Draw(canvas := Image.new("L", (side, side), int(rng.integers(128))))
    count = min(int(_scale(rng, 0.2, 2) * (side / size) ** 2 / (4 if thin else 2)), 9000)
    radii = size * np.exp(rng.uniform(0.1, 0.7) * rng.normal(size=count))
    angles = rng.uniform(0, np.pi) + _scale(rng, 0.05, 3) * rng.normal(size=count)
    tones, outline = rng.integers(rng.integers(200), 256, count), rng.choice([None, 0])
    centres = rng.uniform(0, side, (count, 2))
    for (x, y), r, angle, tone in zip(centres, radii, angles, tones.tolist(), strict=True):
        if thin:
            dx, dy = 6 * r * np.cos(angle), 6 * r * np.sin(angle)
            draw.line((x - dx, y - dy, x + dx, y + dy), tone, max(round(r / 2), 1))
        else:
            draw.ellipse((x - r, y - r, x + r, y + r * (1 + np.sin(angle) / 2)), tone, outline, 2)
    pixels = np.array(canvas.reduce(3), float)
    return pixels + rng.integers(2) * rng.normal() * np.gradient(pixels, axis=0)  # A side light.


def reduced(rng: Generator, photograph: Image.Image) -> Image.Image:
    """A photograph at a fraction of its size, where it is sharp down to single pixels."""
    factor = 2 if rng.random() < 0.5 else rng.uniform(1.5, 4)
    size = [round(n / factor) for n in photograph.size]
    method = rng.choice([Image.Resampling.BOX, Image.Resampling.LANCZOS, Image.Resampling.BICUBIC])
    pixels = np.array(photograph.resize(size, method))
    margins = [(0, max(SIDE - n, 0)) for n in pixels.shape[:2]]
    return Image.fromarray(np.pad(pixels, [*margins, (0, 0)], "symmetric"))


def _busiest_part(rng: Generator, photograph: Image.Image) -> np.ndarray:
    """Foliage, gravel or fur: the part of a photograph whose calmest places are least calm."""
    grey = np.array(photograph.convert("L").reduce(int(rng.integers(1, 4))), float)
    side = min(int(rng.integers(40, 90)), *grey.shape)
    corners = rng.integers(np.array(grey.shape) - side + 1, size=(12, 2))
    parts = [grey[y : y + side, x : x + side] for y, x in corners]
    part = max(parts, key=lambda x: np.quantile(np.abs(np.diff(x)), 0.3))
    return np.pad(part, (0, SIDE - side), "symmetric")


def _shrunk(x: np.ndarray, factor: int) -> np.ndarray:
    side = SIDE // factor
    x = x[: side * factor, : side * factor].reshape(side, factor, side, factor).mean((1, 3))
    return np.pad(x, (0, SIDE - side), "symmetric")


def texture(rng: Generator, photograph: Image.Image) -> Image.Image:
    """One of the textures above in random colours, now and then laid over the photograph."""
    kinds = [lattice, grain, leaves, lambda rng: _busiest_part(rng, photograph)]
    draw = kinds[rng.choice(4, p=[0.32, 0.24, 0.26, 0.18])]
    tone = _standard(draw(rng))
    if (place := rng.random()) < 0.25:
        tone = ndimage.gaussian_filter(tone, rng.uniform(0.3, 0.8))
    elif place < 0.6 and draw is not lattice:  # From farther away, it is as fine as the pixels.
        tone = _standard(_shrunk(tone, int(rng.integers(2, 4))))
    tint = 1 + _scale(rng, 0.03, 1) * rng.normal(size=3)
    colours = tone[..., None] * tint / np.sqrt(np.mean(tint**2))
    if rng.random() < 0.2:
        colours += _standard(draw(rng))[..., None] * _scale(rng, 0.1, 0.6) * rng.normal(size=3)
    ground = rng.uniform(0.3, 0.6) + 0.06 * rng.normal(size=3)
    if rng.random() < 0.2:
        scene = np.array(photograph.resize((SIDE, SIDE), box=(0, 0, SIDE, SIDE))) / 255
        ground, colours = 0.15 + 0.6 * scene, colours * (0.2 + scene)
    pixels = ground + rng.choice([-1, 1]) * _scale(rng, 0.035, 0.3) * colours
    return Image.fromarray((255 * pixels.clip(0, 1)).round().astype("u1"))
