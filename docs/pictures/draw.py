"""Draw the manual's pictures of filters. The benchmarks draw the two plots."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot as plt
from skimage import data
from skimage.draw import polygon2mask
from torch import Tensor
from torch.nn.functional import interpolate

import torch_beltrami as tb
from torch_beltrami._training.simulation import KINDS, Random, simulate


def draw(name: str, panels: Mapping[str, Tensor], columns: int, side: float) -> None:
    rows = len(panels) // columns
    size = (side * columns, (side + 0.25) * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for axis, (title, image) in zip(axes.flat, panels.items(), strict=True):
        axis.imshow(image.clamp(0, 1).permute(1, 2, 0))
        axis.set_title(title, fontsize=10)
        axis.axis("off")
    figure.savefig(Path(__file__).with_name(name), pil_kwargs={"quality": 92})


def painted(disparity: Tensor) -> Tensor:
    return torch.from_numpy(plt.get_cmap("turbo")(disparity[0] / 60)[..., :3]).permute(2, 0, 1)


torch.manual_seed(0)
torch.set_grad_enabled(False)
clean = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
noisy = clean + 0.1 * torch.randn_like(clean)
shots = [simulate(KINDS["camera"], clean, Random(np.random.default_rng(i))) for i in range(12)]
well_lit = [pair for pair in shots if pair[0].std() > 0.9 * clean.std()]
face = max(well_lit, key=lambda pair: (pair[1] - pair[0]).std())[1][:, 20:276, 100:356]
draw("denoised.jpg", {"simulated camera noise": face, "tb.denoise": tb.denoise(face)}, 2, 3.6)

left, _, disparity = (torch.from_numpy(x[20:480, 140:600]) for x in data.stereo_motorcycle())
picture, depth = left.permute(2, 0, 1) / 255, disparity[None]
known = (torch.rand_like(depth) < 0.01) & depth.isfinite()
shade = painted(tb.Propagate(normalize=True)(depth, known, picture))
dots = torch.nn.functional.max_pool2d(shade * known, 3, 1, 1)
draw("sparse.jpg", {"guide": picture, "1 % of the depth": dots, "tb.Propagate": shade}, 3, 2.6)

cup = torch.from_numpy(data.coffee()[:, 90:490]).permute(2, 0, 1) / 255
corners = [
    (10, 200),
    (60, 330),
    (190, 405),
    (320, 350),
    (395, 200),
    (350, 40),
    (220, -25),
    (110, 40),
]
rough, blue = torch.from_numpy(polygon2mask((400, 400), corners)), torch.tensor([0.1, 0.3, 0.9])
masks = rough, tb.Refine().labels(rough, cup)
before, after = (cup.lerp(blue[:, None, None], 0.8 * ~x) for x in masks)
crop = noisy[:, 40:232, 130:322]
panels = {"noise": crop, "a rough mask": before, "1 % of the depth": dots}
panels["tb.BeltramiDiffusion"] = tb.BeltramiDiffusion(20.0, 0.03, steps=7)(crop)
draw("layers.jpg", panels | {"tb.Refine": after, "tb.Propagate": shade}, 3, 2.5)

whole = tb.Propagate(keep_samples=True)(depth, depth.isfinite(), picture)[:, :448, :448]
coarse, picture = torch.nn.functional.avg_pool2d(whole, 16), picture[:, :448, :448]
blocks, smooth = (interpolate(coarse[None], 448, mode=x)[0] for x in ("nearest", "bicubic"))
maps = {
    "28×28": blocks,
    "bicubic": smooth,
    "tb.GuidedUpsample": tb.GuidedUpsample()(coarse, picture),
}
draw("upsampled.jpg", {"guide": picture} | {name: painted(x) for name, x in maps.items()}, 4, 2.1)

u, layer = noisy[:, 50:210, 145:305], tb.BeltramiDiffusion
panels = {f"β={beta}": layer(beta)(u) for beta in (1, 5, 10, 30)}
panels |= {f"β=10, steps={steps}": layer(10, steps=steps)(u) for steps in (1, 4, 16, 64)}
panels |= {f"β=10, steady, λ={lam}": tb.RRE(layer(10, lam, 10))(u) for lam in (2, 0.5, 0.1, 0.02)}
panels |= {f"β=10, time 32, Δt={dt}": layer(10, 0, dt, 32 // dt)(u) for dt in (1, 8, 16, 32)}
draw("parameters.jpg", panels, 4, 2.1)
