"""Learn twelve unrolled deblurring steps for one kernel."""

import torch
from photographs import patches, photographs, psnr, updates

import torch_beltrami as tb

count = updates(__doc__, 200)
*training, test = photographs()
blur = tb.Blur(torch.eye(9) / 9)  # A diagonal shake.
layer = tb.BeltramiDiffusion(30.0, 10.0, 5.0, steps=12, per_step=True, fidelity=blur)
optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)


def spoil(image: torch.Tensor) -> torch.Tensor:
    return blur.blur(image) + 0.01 * torch.randn_like(image)


for _ in range(count):
    clean = patches(training, 4, 48)
    optimiser.zero_grad()
    (layer(spoil(clean)) - clean).square().mean().log().backward()
    optimiser.step()

with torch.no_grad():
    print(f"{psnr(blurred := spoil(test), test)} -> {psnr(layer(blurred), test)}\n{layer}")
