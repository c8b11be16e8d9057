"""Learn β, λ and Δt of five steps, once for Gaussian noise and once for JPEG artefacts."""

import io

import numpy as np
import torch
from photographs import patches, photographs, psnr, updates
from PIL import Image
from torch import Tensor

import torch_beltrami as tb


def add_noise(image: Tensor) -> Tensor:
    return image + 0.1 * torch.randn_like(image)


def compress(image: Tensor) -> Tensor:
    file = io.BytesIO()
    Image.fromarray(image.mul(255).byte().permute(1, 2, 0).numpy()).save(file, "JPEG", quality=10)
    return torch.tensor(np.array(Image.open(file))).permute(2, 0, 1) / 255


count = updates(__doc__, 300)
*training, test = photographs()
for spoil in (add_noise, compress):
    pairs = [torch.cat([image, spoil(image)]) for image in training]
    layer = tb.BeltramiDiffusion(beta=10.0, lam=0.05, dt=1.0, steps=5, per_step=True)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, count)
    for _ in range(count):
        clean, spoiled = patches(pairs, 8, 48).chunk(2, 1)
        optimiser.zero_grad()
        (layer(spoiled) - clean).square().mean().log().backward()
        optimiser.step()
        schedule.step()
    spoiled = spoil(test)
    print(f"{spoil.__name__}: {psnr(spoiled, test)} -> {psnr(layer(spoiled), test)}\n{layer}")
