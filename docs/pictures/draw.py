"""Draw the manual's pictures of filters. The benchmarks draw the two plots."""

from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from skimage import data
from torch import Tensor

import torch_beltrami as tb


def draw(name: str, panels: Mapping[str, Tensor], columns: int, side: float) -> None:
    rows = len(panels) // columns
    size = (side * columns, (side + 0.25) * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for axis, (title, image) in zip(axes.flat, panels.items(), strict=True):
        axis.imshow(image.clamp(0, 1).permute(1, 2, 0))
        axis.set_title(title, fontsize=10)
        axis.axis("off")
    figure.savefig(Path(__file__).with_name(name), pil_kwargs={"quality": 92})


torch.manual_seed(0)
torch.set_grad_enabled(False)
clean = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
noisy = clean + 0.1 * torch.randn_like(clean)
face = noisy[:, 20:340, 60:380]
draw("denoised.jpg", {"noisy": face, "tb.denoise": tb.denoise(face)}, 2, 3.6)

u, layer = noisy[:, 50:210, 145:305], tb.BeltramiDiffusion
panels = {f"β={beta}": layer(beta)(u) for beta in (1, 5, 10, 30)}
panels |= {f"β=10, steps={steps}": layer(10, steps=steps)(u) for steps in (1, 4, 16, 64)}
panels |= {f"β=10, steady, λ={lam}": tb.RRE(layer(10, lam, 10))(u) for lam in (2, 0.5, 0.1, 0.02)}
panels |= {f"β=10, time 32, Δt={dt}": layer(10, 0, dt, 32 // dt)(u) for dt in (1, 8, 16, 32)}
draw("parameters.jpg", panels, 4, 2.1)
