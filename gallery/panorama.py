"""
A panorama without a seam
=========================

The left edge of a panorama continues its right edge. A filter that does not know this leaves a seam
where they meet. Every layer takes `periodic`, with one flag for each axis.

We cut a ring-shaped picture open, smooth it strongly, and turn the cut to the middle.
"""

import torch
from matplotlib import pyplot as plt
from skimage import data, transform

import torch_beltrami as tb

ring = transform.warp_polar(data.coffee(), (200, 290), radius=190, channel_axis=-1)
panorama = torch.from_numpy(ring).float().permute(2, 1, 0)[:, 60:]  # (3, height, 360 degrees).

results = {
    f"periodic={flags}": tb.BeltramiDiffusion(30.0, dt=10.0, steps=10, periodic=flags)(panorama)
    for flags in (False, (False, True))
}
errors = {name: (x[..., 0] - x[..., -1]).abs().mean() for name, x in results.items()}

_, axes = plt.subplots(3, figsize=(7, 8), layout="constrained")
for axis, (title, image) in zip(axes, ({"panorama": panorama} | results).items(), strict=True):
    axis.imshow(image.detach().roll(180, -1).clamp(0, 1).permute(1, 2, 0))
    axis.set(title=title, xticks=[179.5], xticklabels=["the cut"], yticks=[])
plt.show()
