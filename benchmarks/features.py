"""`FeatureUpsample` under linear probes, and its time and memory beside bilinear interpolation.

The backbones need `transformers` and `timm`, which download their weights from Hugging Face.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from common import in_new_process, load, parser, race, table
from torch import Tensor, nn
from torch.nn import functional as F

import torch_beltrami as tb

CLASSES = 11
MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
MEMORY = """
import torch_beltrami as tb
from torch.nn import functional as F
up, image = tb.FeatureUpsample(), torch.rand(1, 3, 350, 476)
features = torch.randn(1, 384, 25, 34)
torch.set_grad_enabled({gradients})
up(features[:, :2, :3, :4], image[..., :42, :56])  # The kernels are loaded for all.
open("/proc/self/clear_refs", "w").write("5")
before = peak()
result = {call}
print((peak() - before) / 1e6)
"""


class Backbone(NamedTuple):
    features: Callable[[Tensor], Tensor]
    size: tuple[int, int]


def transformer(name: str, patch: int, size: tuple[int, int], **options: bool) -> Backbone:
    from transformers import AutoModel

    model, grid = AutoModel.from_pretrained(name).eval(), [n // patch for n in size]
    return Backbone(
        lambda x: model(x, **options).last_hidden_state[:, 1:].mT.unflatten(2, grid), size
    )


def resnet(name: str) -> Backbone:
    import timm

    model = timm.create_model(name, pretrained=True, features_only=True, out_indices=[3]).eval()
    return Backbone(lambda x: model(x)[0], (352, 480))


BACKBONES = {  # The defaults were chosen on the first two.
    "DINOv2": partial(transformer, "facebook/dinov2-small", 14, (350, 476)),
    "ResNet-18": partial(resnet, "resnet18.a1_in1k"),
    "ResNet-50": partial(resnet, "resnet50.a1_in1k"),
    "ViT-B/16": partial(
        transformer, "google/vit-base-patch16-224", 16, (352, 480), interpolate_pos_encoding=True
    ),
}


def interpolate(features: Tensor, image: Tensor, mode: str = "bilinear") -> Tensor:
    return F.interpolate(features, image.shape[2:], mode=mode)


def guided_filter(features: Tensor, image: Tensor) -> Tensor:
    import kornia

    side = image.shape[2] // features.shape[2] + 1
    return kornia.filters.guided_blur(image, interpolate(features, image, "bicubic"), side, 1e-4)


METHODS = {
    "Bilinear": interpolate,
    "Bicubic": partial(interpolate, mode="bicubic"),
    "Guided filter": guided_filter,
    "`GuidedUpsample`": tb.GuidedUpsample(),
    "`FeatureUpsample`": tb.FeatureUpsample(),
}


@torch.no_grad()
def scenes(name: str, backbone: Backbone) -> tuple[Tensor, Tensor, Tensor]:
    """The pictures, their features and their labels."""
    height, width = backbone.size
    images, labels = (
        torch.cat(load(args.data / name / part, mode))[..., :height, :width]
        for part, mode in (("rgb", "RGB"), ("labels", "L"))
    )
    features = [backbone.features((x - MEAN) / DEVIATION) for x in images.split(1)]
    return images, torch.cat(features), labels[:, 0].mul(255).round().long()


def probe(features: Tensor, labels: Tensor) -> Callable[[Tensor], Tensor]:
    """A linear head on standardised features, fitted to each cell's shares of the classes."""
    shares = F.one_hot(labels, CLASSES + 1).movedim(-1, 1).float()
    shares = F.adaptive_avg_pool2d(shares, features.shape[2:])[:, :CLASSES]
    inputs, targets = (x.movedim(1, -1).flatten(0, 2) for x in (features, shares))
    deviation, mean = torch.std_mean(inputs, 0)
    deviation = deviation.clamp(min=1e-6)
    inputs, head = (inputs - mean) / deviation, nn.Linear(len(mean), CLASSES)
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = F.cross_entropy(head(inputs), targets) + 1e-3 * head.weight.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    return lambda x: head((x.movedim(1, -1) - mean) / deviation).movedim(-1, 1).contiguous()


def mean_iou(found: Tensor, labels: Tensor) -> float:
    counts = torch.bincount((CLASSES * labels + found)[labels < CLASSES], minlength=CLASSES**2)
    right = (confusion := counts.view(CLASSES, CLASSES)).diag()
    return 100 * (right / (confusion.sum(0) + confusion.sum(1) - right)).mean().item()


def probes() -> Iterator[list[object]]:
    for name in args.backbones:
        torch.manual_seed(0)
        backbone = BACKBONES[name]()
        head = probe(*scenes("camvid41", backbone)[1:])
        images, features, labels = scenes("camvid26", backbone)
        with torch.no_grad():
            pairs = list(zip(head(features).split(1), images.split(1), strict=True))
            found = [torch.cat([f(*x).max(1).indices for x in pairs]) for f in METHODS.values()]
        yield [name, *(mean_iou(x, labels) for x in found)]


@torch.no_grad()
def times() -> Iterator[list[object]]:
    image, up = load(args.data / "camvid26/rgb")[0][..., :350, :476], tb.FeatureUpsample()
    for size in ((25, 34), (22, 30)):
        for name, order in (("first", torch.contiguous_format), ("last", torch.channels_last)):
            features = torch.randn(1, 384, *size).contiguous(memory_format=order)
            runners = {
                "bilinear": partial(interpolate, features, image),
                "bicubic": partial(interpolate, features, image, "bicubic"),
                "ours": partial(up, features, image),
                "given": partial(up.apply_weights, features, up.weights(image, size)),
            }
            bilinear, *others = race(runners, 8).values()
            yield [
                f"{size[0]}×{size[1]}, channels {name}",
                bilinear,
                *(x / bilinear for x in others),
            ]


def memory() -> Iterator[list[object]]:
    calls = "F.interpolate(features, image.shape[2:], mode='bilinear')", "up(features, image)"
    for gradients in (False, True):
        bilinear, ours = (
            in_new_process(MEMORY.format(call=x, gradients=gradients))[0] for x in calls
        )
        yield ["Recorded" if gradients else "Off", bilinear, ours / bilinear]


TABLES = {
    "probes": (["Mean IoU", *METHODS], probes),
    "times": (["384 channels", "Bilinear, ms", "Bicubic", "Ours", "With the weights given"], times),
    "memory": (["Gradients", "Bilinear, MB", "Ours ÷ bilinear"], memory),
}
if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--backbones", nargs="+", choices=BACKBONES, default=list(BACKBONES))
    options.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    args = options.parse_args()
    for header, rows in map(TABLES.get, args.only):
        table(header, rows())
