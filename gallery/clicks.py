"""
Clicks to a mask
================

`tb.Propagate` spreads trusted values within the edges of a picture. Here sixty random clicks say
whether they hit a horse, which we cut out of one photograph and lay on another, so that the right
mask is known. The rival is Gaussian spreading, at the best of four widths for this picture.
"""

import torch
from matplotlib import pyplot as plt
from scipy.ndimage import gaussian_filter
from skimage import data

import torch_beltrami as tb

torch.manual_seed(0)
truth = torch.from_numpy(~data.horse())
front, back = (
    torch.from_numpy(x[:328, :400]) / 255 for x in (data.immunohistochemistry(), data.rocket())
)
picture = front.where(truth[..., None], back).permute(2, 0, 1)
chosen = torch.randperm(truth.numel())[:60]
clicks = torch.zeros(truth.numel()).index_fill(0, chosen, 1).view_as(truth)
votes = clicks * (2.0 * truth - 1)


def error(mask: torch.Tensor) -> float:
    return (mask != truth).float().mean().item()


layer = tb.Propagate(normalize=True, learn=())  # With normalize, the picture may have any range.
spread = (
    torch.from_numpy(gaussian_filter(votes.double(), x, truncate=12)) > 0 for x in (8, 15, 30, 60)
)
masks = {
    "Gaussian": min(spread, key=error),
    "Propagate": layer(votes[None], clicks[None], picture)[0] > 0,
}
errors = {name: error(mask) for name, mask in masks.items()}

_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
rows, columns = clicks.nonzero().T
for axis, (name, mask) in zip(axes, masks.items(), strict=True):
    axis.imshow(picture.permute(1, 2, 0) * (0.25 + 0.75 * mask[..., None]))
    axis.scatter(columns, rows, 14, truth[rows, columns], cmap="cool")
    axis.set(title=f"{name}: {errors[name]:.1%} wrong", xticks=[], yticks=[])
plt.show()

# %%
# The values may be anything. Here they are the colour that a grey picture lacks, from scribbles.

colour = torch.from_numpy(data.astronaut()[:384, 50:434]).permute(2, 0, 1) / 255
grey = colour.mean(0, keepdim=True)
scribbles = torch.zeros_like(grey, dtype=torch.bool)
for y, x in torch.randint(354, (130, 2)).tolist():
    scribbles[:, y : y + 30, x : x + 2] = True
filled = grey + layer(colour - grey, scribbles, grey)

panels = {"scribbles": colour.where(scribbles, grey), "Propagate": filled, "original": colour}
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (title, image) in zip(axes, panels.items(), strict=True):
    axis.imshow(image.clamp(0, 1).permute(1, 2, 0))
    axis.set(title=title, xticks=[], yticks=[])
plt.show()
