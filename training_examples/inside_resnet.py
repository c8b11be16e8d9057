"""A Beltrami layer on the first feature maps of a ResNet, trained with it.

The task is to tell which photograph a noisy patch comes from.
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


model = resnet18(num_classes=len(images))
# β is in the units of the data, here 64 normalised channels that share one metric.
layer = tb.BeltramiDiffusion(beta=0.3, dt=1.0, steps=2)
model.maxpool = nn.Sequential(layer, model.maxpool)
optimiser = torch.optim.Adam(model.parameters(), lr=1e-3)
for _ in range(count):
    x, labels = batch(left, 4)
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(x), labels).backward()
    optimiser.step()

x, labels = batch(right, 25)
with torch.no_grad():
    accuracy = (model.eval()(x).argmax(1) == labels).float().mean()
print(f"accuracy on the other halves: {accuracy:.0%}\n{layer}")
