"""
What the flow does
==================

The Beltrami flow treats a colour image as a surface and shrinks its area. Noise has much area and
goes first. An edge is a cliff whose area only straightening can reduce, so it lasts longer.
"""

import torch
from matplotlib import pyplot as plt
from skimage import data

import torch_beltrami as tb


def show(panels: dict[str, torch.Tensor]) -> None:
    _, axes = plt.subplots(1, len(panels), figsize=(9, 2.6), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(image.detach().clamp(0, 1).permute(1, 2, 0))
        axis.set(title=title, xticks=[], yticks=[])
    plt.show()


torch.manual_seed(0)
clean = torch.from_numpy(data.astronaut()[50:210, 145:305]).permute(2, 0, 1) / 255
path = tb.BeltramiDiffusion(beta=20.0, dt=2.0, steps=64).trajectory(clean)
show({f"time {2 * i}": path[i] for i in (1, 4, 16, 64)})

# %%
# A small β gives the heat equation, which blurs edges too.

path = tb.BeltramiDiffusion(beta=0.01, dt=2.0, steps=64).trajectory(clean)
show({f"time {2 * i}": path[i] for i in (1, 4, 16, 64)})

# %%
# `tb.NonlinearDiffusion` is the Perona–Malik family, and `tb.MONTE` gives every pixel its own time
# step.

noisy = clean + 0.1 * torch.randn_like(clean)
results = {
    "noisy": noisy,
    "Weickert": tb.NonlinearDiffusion(0.06, dt=2.0, presmooth=1.0)(noisy),
    "MONTE": tb.MONTE(sigma=0.1)(noisy),
    "Beltrami": tb.BeltramiDiffusion(beta=10.0)(noisy),
}
errors = {name: (x - clean).square().mean() for name, x in results.items()}
show({f"{name}: {-10 * errors[name].log10():.1f} dB": x for name, x in results.items()})
