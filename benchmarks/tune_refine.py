"""Fits the defaults and the constants of `Refine`, by gradient descent on a soft IoU."""

import random

import torch
from common import parser
from masks import CAMVID, HEART_SPACING, Scene, hearts, photographs
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb
from torch_beltrami._equations.refinement import segmentation

SHARPNESS = 30  # Of the probabilities in the soft IoU, for logits that lead by one on average.


def overlaps(layer: tb.Refine, scene: Scene) -> Tensor:
    """Each class's soft intersection and union."""
    given, image, truth = scene
    if not given.is_floating_point():
        given = F.one_hot(given, int(truth.max()) + 1).movedim(-1, 1).float()
    classes, lead = given.shape[1], -given.topk(2, 1).values.diff(dim=1).mean()
    q = (SHARPNESS * layer(given, image) / lead).softmax(1) * (truth < classes)
    wanted = F.one_hot(truth, classes + 1).movedim(-1, 1)[:, :classes]
    return torch.stack([q * wanted, q + wanted - q * wanted]).flatten(3).sum((1, 3))


options = parser(__doc__, data=True)
options.add_argument("--updates", type=int, default=300)
args = options.parse_args()
soft, blocky = (photographs(args.data, "ecssd50", "dino", x) for x in ("bilinear", "nearest-exact"))
flat, solid = tb.Refine(), tb.Refine(ndim=3, spacing=HEART_SPACING)
for name, value in flat.named_parameters():
    solid.register_parameter(name, value)
objects = [  # The weight in the loss, the layer and the scenes.
    (0.6, flat, soft),
    (1.5, flat, blocky),
    (0.15, flat, [x._replace(image=0 * x.image) for x in soft + blocky]),
    (0.7, flat, [x._replace(given=x.truth) for x in soft]),
    (0.3, flat, [x._replace(image=x.image.mean(1, True)) for x in soft + blocky]),
    (0.3, solid, hearts(args.data)),
]
streets = [photographs(args.data, "camvid26", x) for x in CAMVID]
running = [sum(overlaps(flat, x).detach() for x in scenes) / len(scenes) for scenes in streets]

logs = torch.tensor(segmentation.CONSTANTS).log().requires_grad_()
optimiser = torch.optim.Adam([logs, *flat.parameters()], 0.04)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.updates)
random.seed(0)
for update in range(args.updates):
    segmentation.CONSTANTS = segmentation.Constants(*logs.exp())
    gain = sum(w * torch.div(*overlaps(f, random.choice(x)))[1:].mean() for w, f, x in objects)
    # The IoU of a whole set, to first order around its running intersections and unions.
    now, usual = overlaps(flat, random.choice(streets[update % 2])), running[update % 2]
    gain = gain + 1.5 * ((now[0] - usual[0] / usual[1] * now[1]) / usual[1]).mean()
    usual = running[update % 2] = usual.lerp(now.detach(), 0.05)
    optimiser.zero_grad()
    (-gain).backward()
    torch.nn.utils.clip_grad_norm_([logs, *flat.parameters()], 0.3)
    optimiser.step()
    schedule.step()
print(flat, segmentation.Constants(*(float(f"{x:.3g}") for x in logs.exp().tolist())))
