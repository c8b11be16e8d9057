"""
Refining a mask
===============

A network's mask is blurred, and a drawn one is rough. `tb.Refine` moves their borders to the edges
of the picture, with no training. We begin with a polygon around a cup and its saucer.
"""

import torch
from matplotlib import pyplot as plt
from skimage import data, draw, filters
from torch.nn import functional as F

import torch_beltrami as tb


def show(image: torch.Tensor, masks: dict[str, torch.Tensor]) -> None:
    _, axes = plt.subplots(1, len(masks), figsize=(9, 3.5), layout="constrained")
    blue = torch.tensor([0.1, 0.3, 0.9])
    for axis, (title, mask) in zip(axes, masks.items(), strict=True):
        axis.imshow(image.expand(3, -1, -1).permute(1, 2, 0).lerp(blue, 0.8 * ~mask[..., None]))
        axis.set(title=title, xticks=[], yticks=[])
    plt.show()


image = torch.from_numpy(data.coffee()).permute(2, 0, 1) / 255
rows, columns = (10, 60, 190, 320, 395, 350, 220, 110), (290, 420, 495, 440, 290, 130, 65, 130)
rough = torch.from_numpy(draw.polygon2mask(image.shape[1:], list(zip(rows, columns, strict=True))))
show(image, {"a polygon": rough, "Refine": tb.Refine().labels(rough, image)})

# %%
# The layer itself takes logits, and returns logits. Here they are known only in cells of 16×16
# pixels, as a network's would be, and the picture is grey. One logit stands for two classes.

image = torch.from_numpy(data.coins()[None, 16:288, 16:368]) / 255
coins = image - torch.from_numpy(filters.gaussian(image[0].numpy(), 30)) > 0.03
cells = F.avg_pool2d(coins.float(), 16).logit(0.02)
logits = F.interpolate(cells[None], image.shape[1:], mode="bilinear")[0]
masks = {"bilinear": logits[0] > 0, "Refine": tb.Refine()(logits, image)[0] > 0}
errors = {name: (mask != coins).float().mean() for name, mask in masks.items()}
show(image, {f"{name}: {errors[name]:.1%} wrong": mask for name, mask in masks.items()})

# %%
# The default radius is a fiftieth of the picture's side. Structures that are much thinner than
# that, and faint, are lost. For them, say how far the borders may really be off. These vessels of a
# retina are given in cells of 8×8 pixels.

image = torch.from_numpy(data.retina()[1:1409, 1:1409]).permute(2, 0, 1) / 255
ridges = torch.from_numpy(filters.frangi(filters.gaussian(image[1].numpy(), 1.5), (2, 4)))
rough = F.interpolate(F.avg_pool2d((ridges > 0.05).float()[None, None], 8), 1408)[0, 0] > 0.5
masks = {"given": rough} | {f"radius={r}": tb.Refine(r).labels(rough, image) for r in (None, 4)}
show(image[:, 200:600, 300:700], {title: ~x[200:600, 300:700] for title, x in masks.items()})
