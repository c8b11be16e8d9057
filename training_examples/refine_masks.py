"""Learning the parameters of `tb.Refine` along with a linear head, on the task of `segment.py`.

The loss is taken before the layer as well as after it. The layer does not depend on the scale of
the logits and ignores those that are far too low, so the first loss keeps the head calibrated.
"""

import torch
from photographs import updates
from segment import SIDE, frozen_backbone, scenes
from torch import Tensor, nn
from torch.nn import functional as F

import torch_beltrami as tb

count = updates(__doc__, 200)
backbone, head, refine = frozen_backbone(), nn.Conv2d(128, 1, 1), tb.Refine(radius=2.0)


def predict(images: Tensor) -> dict[object, Tensor]:
    logits = F.interpolate(head(backbone(images)), SIDE, mode="bilinear")
    return {"bilinear": logits, refine: refine(logits, images)}


optimiser = torch.optim.Adam([*head.parameters(), *refine.parameters()], 0.02)
for _ in range(count):
    images, masks = scenes(4)
    optimiser.zero_grad()
    sum(F.binary_cross_entropy_with_logits(x, masks) for x in predict(images).values()).backward()
    optimiser.step()

images, masks = scenes(16)
with torch.no_grad():
    results = predict(images) | {"the defaults": tb.Refine()(predict(images)["bilinear"], images)}
for name, logits in results.items():
    print(f"{100 * ((logits > 0) != masks).float().mean():.2f} % of pixels wrong: {name}")
