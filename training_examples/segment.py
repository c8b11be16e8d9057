"""Segmentation with a torchvision backbone, a linear head, and `tb.FeatureUpsample`.

The head and the layer's β and λ learn to find ellipses of one photograph on top of another. The
backbone stays frozen. It has random weights, unless you pass `weights="DEFAULT"` below.
"""

import torch
from photographs import patches, photographs, updates
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.models import resnet18

import torch_beltrami as tb

SIDE = 96
CAT, _, ROCKET, _ = photographs()


def scenes(count: int) -> tuple[Tensor, Tensor]:
    """Pictures, and one where they show the cat."""
    places = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, SIDE)] * 2, indexing="ij"))
    centres, radii = (0.2 + spread * torch.rand(count, 2, 1, 1) for spread in (0.6, 0.2))
    inside = ((places - centres) / radii).norm(dim=1, keepdim=True) < 1
    return patches([CAT], count, SIDE).where(inside, patches([ROCKET], count, SIDE)), inside.float()


def frozen_backbone() -> nn.Module:
    """A ResNet-18 up to its second stage, which has a stride of 8."""
    return nn.Sequential(*list(resnet18(weights=None).children())[:6]).requires_grad_(False).eval()


if __name__ == "__main__":
    count = updates(__doc__, 200)
    backbone, head, up = frozen_backbone(), nn.Conv2d(128, 1, 1), tb.FeatureUpsample()
    optimiser = torch.optim.Adam([*head.parameters(), *up.parameters()], 0.02)
    for _ in range(count):
        images, masks = scenes(4)
        # The layer commutes with a linear head, so it enlarges one channel in place of 128.
        logits = up(head(backbone(images)), images)
        optimiser.zero_grad()
        F.binary_cross_entropy_with_logits(logits, masks).backward()
        optimiser.step()

    images, masks = scenes(16)
    with torch.no_grad():
        coarse = head(backbone(images))
        results = {"bilinear": F.interpolate(coarse, SIDE, mode="bilinear"), up: up(coarse, images)}
    for name, logits in results.items():
        print(f"{100 * ((logits > 0) != masks).float().mean():.2f} % of pixels wrong: {name}")
