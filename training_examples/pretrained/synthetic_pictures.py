"""Pictures of what photographs of nature lack: plain objects, print, charts and stained cells."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from scipy import ndimage

SIDE = 256


def _colour(rng: np.random.Generator) -> tuple[int, ...]:
    grey, vivid = rng.uniform(0, 255), rng.uniform(0, 255, 3)
    return tuple(int(x) for x in grey + rng.random() ** 1.5 * (vivid - grey))


def _field(rng: np.random.Generator, size: float | tuple[float, float]) -> np.ndarray:
    """Random swells of about this size, with unit deviation."""
    spectrum = ndimage.fourier_gaussian(np.fft.fft2(rng.normal(size=(SIDE, SIDE))), size)
    field = np.fft.ifft2(spectrum).real
    return field / np.sqrt(np.mean(field**2))


def _words(rng: np.random.Generator, count: int) -> str:
    letters = list(string.ascii_lowercase * 4 + string.ascii_uppercase + string.digits + " " * 25)
    return "".join(rng.choice(letters, count))


def _shapes(rng: np.random.Generator, side: int, count: int) -> Image.Image:
    picture = Image.new("RGB", (side, side), _colour(rng))
    draw = ImageDraw.Draw(picture)
    for size in sorted(side * 0.7 * rng.random(count) ** 2 + 3, reverse=True):
        x, y = centre = rng.uniform(0, side, 2)
        corners = [tuple(p) for p in centre + size * rng.normal(size=(rng.integers(3, 6), 2))]
        box, colour = (x - size, y - size / 2, x + size, y + size * rng.random()), _colour(rng)
        match rng.integers(6):
            case 0:
                draw.ellipse(box, colour)
            case 1:
                draw.rectangle(box, colour)
            case 2:
                draw.polygon(corners, colour)
            case 3:
                draw.line(corners[:2], colour, int(rng.integers(1, side // 40)))
            case 4:
                draw.ellipse(box, None, colour, int(rng.integers(1, side // 40)))
            case _:
                draw.text((x, y), _words(rng, 8), colour, font_size=side * rng.uniform(0.04, 0.25))
    return picture


def objects(rng: np.random.Generator) -> Image.Image:
    """Shaded shapes, some with a weave or a grain, seen through a lens."""
    drawing = _shapes(rng, 2 * SIDE, int(rng.integers(4, 50)))
    drawing = drawing.rotate(rng.normal(0, 8), Image.Resampling.BILINEAR, fillcolor=_colour(rng))
    pixels = np.array(drawing.reduce(2), float)
    shade = rng.uniform(0, 0.25) * _field(rng, rng.uniform(12, 50))
    if rng.random() < 0.3:
        places = np.tensordot(rng.normal(0, 0.7, 2), np.mgrid[:SIDE, :SIDE], 1)
        weave = np.sin(places + _field(rng, 8)) if rng.random() < 0.5 else _field(rng, (0.8, 9))
        shade += rng.uniform(0.02, 0.15) * weave * (pixels[..., 0] % 2 < 1)
    picture = Image.fromarray((pixels * np.exp(shade)[..., None]).clip(0, 255).round().astype("u1"))
    return picture.filter(ImageFilter.GaussianBlur(rng.uniform(0.2, 1.2)))


def graphic(rng: np.random.Generator) -> Image.Image:
    """A page of print, a chart or a screenshot."""
    paper = (255, 255, 255) if rng.random() < 0.6 else _colour(rng)
    page = Image.new("RGB", (SIDE, SIDE), paper)
    if rng.random() < 0.4:
        fineness = int(rng.integers(1, 3))
        page = _shapes(rng, fineness * SIDE, int(rng.integers(2, 40))).reduce(fineness)
    draw, size = ImageDraw.Draw(page), rng.uniform(7, 22)
    font = (
        ImageFont.load_default_imagefont() if rng.random() < 0.2 else ImageFont.load_default(size)
    )
    ink, share = (0, 0, 0) if sum(paper) > 380 else (255, 255, 255), rng.uniform(0.1, 1.5)
    for y in np.arange(0, SIDE, size * rng.uniform(1, 1.6)):
        if rng.random() < share:
            draw.text((-3, y), _words(rng, 70), ink if rng.random() < 0.8 else _colour(rng), font)
    for _ in range(rng.integers(4) * (share < 0.7)):
        curve = rng.uniform(0, SIDE) + rng.normal(0, 6, 128).cumsum()
        draw.line([(2 * x, y) for x, y in enumerate(curve)], _colour(rng), int(rng.integers(1, 3)))
    return page


def _stain(rng: np.random.Generator) -> np.ndarray:
    """Nuclei, fibres, a web or spots, with light from out of focus."""
    body = _field(rng, rng.uniform(6, 25)) > rng.uniform(-0.8, 1)
    match rng.integers(4):
        case 0:
            dye = body * np.exp(rng.uniform(0.05, 0.4) * _field(rng, rng.uniform(1, 4)))
        case 1:
            canvas, dye = Image.new("F", (2 * SIDE, 2 * SIDE)), np.zeros((SIDE, SIDE))
            heading, length = rng.uniform(0, 7), int(rng.integers(4, 80))
            for _ in range(rng.integers(1000, 5000) // length):
                turns = (
                    heading + rng.normal(0, 0.7) + rng.normal(0, 0.5 / length**0.5, length).cumsum()
                )
                path = rng.uniform(0, 2 * SIDE, 2) + 5 * np.c_[np.cos(turns), np.sin(turns)].cumsum(
                    0
                )
                width = int(rng.integers(1, 7))
                ImageDraw.Draw(canvas).line([tuple(p) for p in path], rng.random() ** 2, width)
            dye = np.array(canvas.reduce(2)) * (0.15 + ndimage.gaussian_filter(1.0 * body, 4))
        case 2:
            dye = body * np.exp(-((4 * _field(rng, rng.uniform(2, 6))) ** 2) + _field(rng, 5) / 2)
        case _:
            dye = (rng.random(body.shape) < 0.02 * rng.random() ** 3 + 2e-4) * rng.random(
                body.shape
            )
    dye = ndimage.gaussian_filter(dye, rng.uniform(0.7, 1.8))
    dye = dye + rng.uniform(0, 1.5) * ndimage.gaussian_filter(dye, rng.uniform(3, 10))
    return dye / (dye.max() + 1e-9) + rng.uniform(0, 0.15) * ndimage.gaussian_filter(1.0 * body, 2)


def cells(rng: np.random.Generator) -> Image.Image:
    """Three unrelated stains, one in each channel."""
    stains = np.stack([_stain(rng) for _ in range(3)], -1)
    return Image.fromarray((220 * stains).round().astype("u1"))
