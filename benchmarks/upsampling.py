"""`GuidedUpsample` on depth and on coarse masks, and its cost."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import cv2
import kornia
import numpy as np
import torch
from common import load, parser, race, table, timed
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb

sys.path.append(str(Path(__file__).parent.parent / "training_examples"))
from depth_scenes import stereo_pair  # noqa: E402
from upsample_depth import Guiding, Looking, train  # noqa: E402

Method = Callable[[Tensor, Tensor], Tensor]
EXPLICIT_STEPS = 8000
STEPS = (20, 16, 12)


class Writing(Looking):
    """The same network, whose maps correct the bicubic depth."""

    def forward(self, coarse: Tensor, picture: Tensor) -> Tensor:
        smooth = bicubic(coarse, picture)
        maps = self.maps(picture, smooth, F.interpolate(coarse, picture.shape[2:]))
        return with_means(smooth + 0.03 * maps.sum(1, keepdim=True), coarse)


def with_means(u: Tensor, coarse: Tensor) -> Tensor:
    error = coarse - F.avg_pool2d(u, u.shape[2] // coarse.shape[2])
    return u + F.interpolate(error, u.shape[2:])


def bicubic(coarse: Tensor, picture: Tensor) -> Tensor:
    return F.interpolate(coarse, picture.shape[2:], mode="bicubic")


def guided_filter(coarse: Tensor, picture: Tensor) -> Tensor:
    side = picture.shape[2] // coarse.shape[2] + 1
    return kornia.filters.guided_blur(picture, bicubic(coarse, picture), side, 1e-4)


def joint_bilateral(coarse: Tensor, picture: Tensor) -> Tensor:
    guide, side = (
        picture[0].permute(1, 2, 0).contiguous().numpy(),
        picture.shape[2] // coarse.shape[2],
    )
    planes = [
        cv2.ximgproc.jointBilateralFilter(guide, plane.numpy(), 2 * side + 1, 0.08, side / 2)
        for plane in bicubic(coarse, picture)[0].contiguous()
    ]
    return torch.from_numpy(np.stack(planes))[None]


def explicit(coarse: Tensor, picture: Tensor, steps: int = EXPLICIT_STEPS) -> Tensor:
    """After Metzger, Daudt and Schindler, untrained, with the means corrected by addition."""
    u = bicubic(coarse, picture)
    features = torch.cat([picture / 0.225, u / u.std()], 1)
    down, across = (
        0.24 / (1 + (features.diff(dim=axis).abs().mean(1, True) / 0.03) ** 2) for axis in (2, 3)
    )
    for _ in range(steps):
        falling, crossing = down * u.diff(dim=2), across * u.diff(dim=3)
        u[:, :, :-1] += falling
        u[:, :, 1:] -= falling
        u[..., :-1] += crossing
        u[..., 1:] -= crossing
        u = with_means(u, coarse)
    return u


PEERS: dict[str, Method] = {
    "Bicubic": bicubic,
    "Kornia's guided filter": guided_filter,
    "OpenCV's joint bilateral filter": joint_bilateral,
    "`GuidedUpsample`": tb.GuidedUpsample(),
}


def central_scenes() -> list[tuple[Tensor, Tensor]]:
    def middle(x: Tensor) -> Tensor:
        top, left = ((n - 256) // 2 for n in x.shape[2:])
        return x[..., top : top + 256, left : left + 256].contiguous()

    folder = args.data / "middlebury30"
    pairs = zip(load(folder / "rgb"), load(folder / "depth", "L"), strict=True)
    return [(middle(picture), middle(depth)) for picture, depth in pairs]


@torch.no_grad()
def errors(method: Method, scenes: list[tuple[Tensor, Tensor]], side: int) -> np.ndarray:
    results = [method(F.avg_pool2d(depth, side), picture) - depth for picture, depth in scenes]
    return np.array([255 * x.square().mean().sqrt().item() for x in results])


def depth_row(name: str, method: Method) -> list[object]:
    scenes, row = central_scenes(), [name]
    for side in (8, 16):
        ours = errors(method, scenes, side)
        row += [float(ours.mean()), float((ours / errors(bicubic, scenes, side)).max())]
    return row


def depth() -> Iterator[list[object]]:
    yield from (depth_row(name, method) for name, method in PEERS.items())


def learned() -> Iterator[list[object]]:
    for kind in (Guiding, Writing):
        torch.manual_seed(0)
        train(model := kind(), args.updates)
        yield depth_row(
            f"{kind.__name__}, {sum(p.numel() for p in model.parameters())} numbers", model
        )


@torch.no_grad()
def masks() -> Iterator[list[object]]:
    folder = args.data / "camvid26"
    pairs = list(zip(load(folder / "rgb"), load(folder / "labels", "L"), strict=True))
    for name, method in PEERS.items():
        if method is joint_bilateral:  # With its window of 33×33, twelve planes take many minutes.
            continue
        counts = torch.zeros(11 * 11)
        for picture, labels in pairs:
            labels = labels[:, 0, :352].mul(255).round().long()
            coarse = F.avg_pool2d(F.one_hot(labels, 12).movedim(-1, 1).float(), 16)
            found = method(coarse.contiguous(), picture[:, :, :352])[:, :11].argmax(1)
            counts += torch.bincount((11 * labels + found)[labels < 11], minlength=11 * 11)
        right = (confusion := counts.view(11, 11)).diag()
        yield [name, 100 * (right / (confusion.sum(0) + confusion.sum(1) - right)).mean().item()]


def against_explicit() -> Iterator[list[object]]:
    scenes = central_scenes()[:: 30 // args.scenes]
    for name, method in {
        "8,000 explicit steps": explicit,
        **{f"`GuidedUpsample(steps={n})`": tb.GuidedUpsample(steps=n) for n in STEPS},
    }.items():
        errors(PEERS["`GuidedUpsample`"], scenes[:1], 8)
        found, seconds = timed(partial(errors, method, scenes, 8))
        yield [name, len(scenes), float(found.mean()), 1e3 * seconds / len(scenes)]


def cost() -> Iterator[list[object]]:
    pair = F.interpolate(stereo_pair()[None].nan_to_num(), 1024, mode="bilinear").contiguous()
    picture, truth = (x.contiguous() for x in pair.split(3, 1))
    flow = tb.BeltramiDiffusion(steps=1, learn=())
    inputs = [x.clone().requires_grad_() for x in (F.avg_pool2d(truth, 8), picture)]
    for steps in STEPS:
        layer = partial(tb.GuidedUpsample(steps=steps), *inputs)
        runners = {
            "forward": torch.no_grad()(layer),
            "both": lambda layer=layer: layer().backward(truth),
            "step": partial(flow, truth, guide=picture),
            "explicit": torch.no_grad()(partial(explicit, *inputs, steps=EXPLICIT_STEPS // 100)),
        }
        forward, both, step, hundredth = race(runners, 8).values()
        yield [steps, forward, forward / step, both / forward, 100 * hundredth / forward]


DEPTH = ["RMSE", "×8", "Worst scene ÷ bicubic", "×16", "Worst scene ÷ bicubic"]
TABLES = {
    "depth": (DEPTH, depth),
    "masks": (["Coarse masks", "Mean IoU"], masks),
    "learned": (DEPTH, learned),
    "explicit": (["×8", "Scenes", "RMSE", "ms"], against_explicit),
    "cost": (
        ["Steps", "A megapixel, ms", "Guided steps", "With backward ÷ forward", "Explicit ÷ ours"],
        cost,
    ),
}
options = parser(__doc__, data=True)
options.add_argument("--updates", type=int, default=4000, help="for each network")
options.add_argument("--scenes", type=int, default=10, help="for the explicit steps")
options.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
args = options.parse_args()
for header, rows in map(TABLES.get, args.only):
    table(header, rows())
