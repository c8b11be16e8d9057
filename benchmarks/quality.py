"""PSNR of the shipped networks on white noise, with σ given and blind, and on unusual images."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import ablation
import bm3d
import torch
from common import add_noise, in_new_process, load, on_array, parser, psnr, score, table, tensor
from skimage import data
from torch import Tensor

import torch_beltrami as tb

SIGMAS = (15, 25, 50)
LARGE = """
import numpy as np, torch_beltrami as tb
image = np.random.default_rng(0).integers(100, 160, (4000, 6000, 3), np.uint8)
start = time.perf_counter()
tb.denoise(image, progress=False)
print(time.perf_counter() - start, peak() / 1e9)
"""


def levels(name: str, model: torch.nn.Module | None, cleans: list[Tensor]) -> list[object]:
    """Without a model, `tb.denoise` is blind."""
    row: list[object] = [name]
    for sigma in SIGMAS:
        function = tb.denoise if model is None else partial(model, sigma=sigma / 255)
        pairs = zip(add_noise(cleans, sigma / 255), cleans, strict=True)
        scores = [psnr(function(x), clean) for x, clean in pairs]
        row.append(f"{sum(scores) / len(scores):.2f} (worst {min(scores):.2f})")
    return row


def main_rows() -> Iterator[list[object]]:
    yield levels("color, CBSD68", color, photographs)
    yield levels("blind, CBSD68", None, photographs)
    if args.plain:
        yield levels("without diffusion, CBSD68", ablation.load(args.plain), photographs)
    grey = load(args.data / "set12", "L")
    yield levels("gray, Set12", tb.BeltramiNet.pretrained("gray"), grey)
    yield levels("blind, Set12", None, grey)


def saturated_rows() -> Iterator[list[object]]:
    others = [tensor(f()[40:296, 120:376]) for f in (data.astronaut, data.coffee, data.chelsea)]
    for factor in (1, 3):
        cleans = [x.mean(1, True).lerp(x, factor).clamp(0, 1) for x in others]
        filters = (
            partial(tb.denoise, sigma=0.1),
            partial(on_array, partial(bm3d.bm3d_rgb, sigma_psd=0.1)),
        )
        yield [factor, *(score(map(f, add_noise(cleans, 0.1)), cleans) for f in filters)]


options = parser(__doc__, data=True)
options.add_argument("--plain", type=Path, help="the weights that ablation.py wrote")
args = options.parse_args()
torch.set_grad_enabled(False)
color, photographs = tb.BeltramiNet.pretrained(), load(args.data / "cbsd68")
table(["Model", *(f"σ={sigma}" for sigma in SIGMAS)], main_rows(), ".3f")
table(["Saturation, σ=25.5", "tb.denoise", "CBM3D"], saturated_rows())

changes = sorted(min(psnr(tb.denoise(x), x), 60) for x in photographs)
print(f"\nClean photographs come back at {sum(changes) / len(changes):.1f} dB on average,", end=" ")
print(f"counting none above 60, and at {changes[0]:.1f} dB at worst.")
(mosaic,) = add_noise([torch.cat([x[..., :320, :320] for x in photographs[:16]])], 25 / 255)
mosaic = mosaic.view(4, 4, 3, 320, 320).permute(2, 0, 3, 1, 4).reshape(3, 1280, 1280)
tiled, whole = (tb.denoise(mosaic, tile=tile).clamp(0, 1) for tile in (640, None))
print(f"Tiled and whole results agree to {psnr(tiled[None], whole[None]):.1f} dB.")
print("24 megapixels take {:.1f} s, and the process {:.2f} GB.".format(*in_new_process(LARGE)))
