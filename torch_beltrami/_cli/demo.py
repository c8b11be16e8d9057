"""The command `demo`."""

import argparse
from itertools import count

import numpy as np
import torch
from PIL import Image, ImageDraw
from skimage import data
from torch import Tensor

from .._atomic import atomic_write
from .._training.fit import fit
from .._training.objective import psnr
from .fit import print_values, starting_layer

_SIGMA = 25
_CAPTION = 32


def _side_by_side(panels: dict[str, Tensor]) -> Image.Image:
    strip = torch.cat(list(panels.values()), -1)[0].clamp(0, 1).mul(255).round().byte()
    pixels = np.pad(strip.permute(1, 2, 0).numpy(), ((_CAPTION, 0), (0, 0), (0, 0)))
    picture = Image.fromarray(pixels)
    for i, caption in enumerate(panels):
        corner = (i * picture.width // len(panels) + 8, 5)
        ImageDraw.Draw(picture).text(corner, caption, "white", font_size=18)
    return picture


def run(args: argparse.Namespace) -> int:
    args.output.mkdir(parents=True, exist_ok=True)
    print("Learning on three photographs.", flush=True)
    layer = starting_layer()
    photographs = [data.chelsea(), data.coffee(), data.rocket()]
    fit(layer, photographs, sigma=_SIGMA, steps=400, lr=0.05, validation=0)
    print_values(layer)

    clean = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy = clean + _SIGMA / 255 * noise
    with torch.no_grad():
        untrained, denoised = starting_layer()(noisy), layer(noisy)
    before, start, after = (psnr(x, clean) for x in (noisy, untrained, denoised))
    print(
        f"PSNR on a fourth: {before:.2f} dB noisy, "
        f"{start:.2f} dB before learning, {after:.2f} dB after"
    )

    panels = {
        "clean": clean,
        f"noisy, {before:.2f} dB": noisy,
        f"denoised, {after:.2f} dB": denoised,
    }
    paths = (args.output / f"beltrami-demo{f'-{i}' if i > 1 else ''}.png" for i in count(1))
    path = next(path for path in paths if not path.exists())
    with atomic_write(path) as file:
        _side_by_side(panels).save(file, "PNG")
    print(f"Wrote {path}")
    return 0
