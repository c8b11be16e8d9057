"""A Beltrami layer on the first feature maps of a ResNet, trained with it.

The task is to tell which photograph a noisy patch comes from. The script shows the mechanics, and
trains a control without the layer. Do not expect a gain in this place; see docs/networks.md.
"""

import torch
from photographs import patches, photographs, updates
from torch import Tensor, nn
from torchvision.models import resnet18

import torch_beltrami as tb

count = updates(__doc__, 60)
images = photographs()
left, right = ([image.chunk(2, 2)[side] for image in images] for side in (0, 1))


def batch(sources: list[Tensor], each: int) -> tuple[Tensor, Tensor]:
    x = torch.cat([patches([image], each, 48) for image in sources])
    return x + 0.2 * torch.randn_like(x), torch.arange(len(sources)).repeat_interleave(each)


def accuracy(layer: nn.Module) -> float:
    """On the other halves of the photographs, after training from the same start and data."""
    torch.manual_seed(0)
    model = resnet18(num_classes=len(images))
    model.maxpool = nn.Sequential(layer, model.maxpool)
    # Weight decay would pull the logarithms to zero, and so β and Δt to one.
    own = list(layer.parameters())
    others = [p for p in model.parameters() if all(p is not q for q in own)]
    groups = [{"params": others}, {"params": own, "lr": 1e-2, "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, lr=1e-3)
    for _ in range(count):
        x, labels = batch(left, 4)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), labels).backward()
        optimiser.step()
    x, labels = batch(right, 25)
    with torch.no_grad():
        return (model.eval()(x).argmax(1) == labels).float().mean().item()


layer = tb.BeltramiDiffusion(steps=2, normalize=True)
print(f"{accuracy(layer):.0%} right with {layer}")
print(f"{accuracy(nn.Identity()):.0%} right without the layer")
