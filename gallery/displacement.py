"""
A smoothness loss for displacements
===================================

Registration looks for the field that warps one picture onto another, and needs a loss that keeps
that field smooth. The usual squared gradient smears the jump where an object slides over its
background. `tb.functional.beltrami_area` allows a jump, and with a guide prefers it at an edge.

Here a disc moves to the right over a background that moves to the left. Each loss gets the best of
five weights.
"""

from collections.abc import Callable

import torch
from matplotlib import pyplot as plt
from skimage import data
from torch.nn import functional as F

import torch_beltrami as tb

torch.manual_seed(0)
y, x = torch.meshgrid(*[torch.linspace(-1, 1, 96)] * 2, indexing="ij")
disc = torch.hypot(x, y) < 0.5
front, back = (torch.from_numpy(a[:192:2, :192:2]) / 255 for a in (data.gravel(), data.grass()))
fixed = (0.5 + front / 2).where(disc, back / 2)[None, None]
moving = (0.5 + front / 2).roll(1, 1).where(disc.roll(1, 1), back.roll(-1, 1) / 2)[None, None]
fixed, moving = (a + 0.02 * torch.randn_like(a) for a in (fixed, moving))
truth = torch.stack([2.0 * disc - 1, 0 * x])[None]  # In pixels, across and down.


def register(smoothness: Callable[[torch.Tensor], torch.Tensor], weight: float) -> torch.Tensor:
    field = torch.zeros_like(truth, requires_grad=True)
    optimiser = torch.optim.Adam([field], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    for _ in range(150):
        grid = (torch.stack([x, y]) + field / 47.5).movedim(1, -1)
        warped = F.grid_sample(moving, grid, "bicubic", "border", align_corners=True)
        optimiser.zero_grad()
        (F.smooth_l1_loss(warped, fixed, beta=0.05) + weight * smoothness(field).sum()).backward()
        optimiser.step()
        schedule.step()
    return field.detach()


def error(field: torch.Tensor) -> torch.Tensor:
    return (field - truth).norm(dim=1).mean()


losses = {
    "squared gradient": lambda u: 20 * (u.diff(dim=2).square().mean() + u.diff().square().mean()),
    "guided area": lambda u: tb.functional.beltrami_area(
        u, 5.0, guide=fixed, guide_beta=5.0, excess=True
    ),
}
fields = {
    name: min((register(loss, weight) for weight in (0.001, 0.003, 0.01, 0.03, 0.1)), key=error)
    for name, loss in losses.items()
}
errors = {name: error(field) for name, field in fields.items()}

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
axes[0].imshow(fixed[0, 0], cmap="gray")
axes[0].set(title="picture", xticks=[], yticks=[])
for axis, (name, field) in zip(axes[1:], fields.items(), strict=True):
    axis.imshow(field[0, 0], cmap="coolwarm", vmin=-1.3, vmax=1.3)
    axis.set(title=f"{name}: {errors[name]:.3f} px", xticks=[], yticks=[])
plt.show()
