"""Depth completion on middlebury30, and its cost. What is learned sees only synthetic scenes."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import numpy as np
import torch
from common import load, parser, race, table
from torch import Tensor, nn
from torch.nn import functional as F

import torch_beltrami as tb

sys.path.append(str(Path(__file__).parent.parent / "training_examples"))
from complete_depth import Steered, cues, sparse, train  # noqa: E402
from depth_scenes import scene, stereo_pair  # noqa: E402
from unet import UNet  # noqa: E402

DENSITIES = (0.04, 0.01, 0.0025)
Method = Callable[[Tensor, Tensor, Tensor], Tensor]


class Writing(nn.Module):
    """The same network, whose maps correct the nearest sample's depth."""

    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(8)

    def forward(self, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
        change = 0.03 * self.net(picture, nearest, cues(distance)).sum(1, keepdim=True)
        return nearest + change * (distance > 0)


class Explicit(Writing):
    """The same network, whose maps weigh eight neighbours in 24 explicit steps, as in CSPN."""

    def forward(self, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
        logits = F.pad(
            3 * self.net(picture, nearest, cues(distance)), (0, 0, 0, 0, 0, 1)
        ).contiguous()
        weights, depth = logits.softmax(1).split(1, 1), nearest
        height, width = depth.shape[2:]
        places = [place for place in product(range(3), repeat=2) if place != (1, 1)] + [(1, 1)]
        for _ in range(24):
            padded = F.pad(depth, (1, 1, 1, 1), "replicate")
            beside = (padded[..., y : y + height, x : x + width] for y, x in places)
            depth = sum(w * x for w, x in zip(weights, beside, strict=True)).where(
                distance > 0, nearest
            )
        return depth


def smoother(picture: Tensor, pair: Tensor, lam: float, sigma: float) -> Callable[[], np.ndarray]:
    guide = picture[0].mul(255).round().byte().permute(1, 2, 0).contiguous().numpy()
    source = pair[0].permute(1, 2, 0).contiguous().numpy()
    return partial(cv2.ximgproc.fastGlobalSmootherFilter, guide, source, lam, sigma)


def opencv(lam: float, sigma: float, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
    """Normalised by the filtered mask. Where that underflows, the nearest sample stands in."""
    pair = torch.cat([nearest, torch.ones_like(nearest)], 1) * (distance == 0)
    top, bottom = torch.from_numpy(smoother(picture, pair, lam, sigma)()).unbind(2)
    return (top / bottom).where(bottom > 1e-30, nearest)


def propagate(
    layer: tb.Propagate, factor: float, picture: Tensor, nearest: Tensor, distance: Tensor
) -> Tensor:
    return layer(nearest, distance == 0, factor * picture)


def errors(method: Method) -> list[float]:
    """RMSE in 8-bit levels at each density, and their mean."""
    with torch.no_grad():
        means = [
            np.mean([255 * (method(*x) - y).square().nanmean().sqrt().item() for *x, y in own])
            for own in problems
        ]
    return [*map(float, means), float(np.mean(means))]


def quality() -> Iterator[list[object]]:
    settings = list(product((100, 300, 1000), (1.5, 2, 3)))
    best = min(settings, key=lambda pair: errors(partial(opencv, *pair))[-1])
    methods: dict[str, Method] = {f"OpenCV, λ={best[0]}, σ={best[1]}": partial(opencv, *best)}
    methods["Nearest sample"] = lambda picture, nearest, distance: nearest
    for normalize, factor in product((False, True), (1, 0.25, 255)):
        name = f"Propagate(normalize={normalize}), guide × {factor}"
        methods[name] = partial(propagate, tb.Propagate(normalize=normalize), factor)
    yield from ([name, *errors(method)] for name, method in methods.items())
    rng = np.random.default_rng(0)
    scenes = [scene(rng) for _ in range(min(args.updates, 300))]
    for kind in (Steered, Writing, Explicit) if args.updates else ():
        torch.manual_seed(0)
        train(model := kind(), scenes, args.updates)
        yield [
            f"{kind.__name__}, {sum(p.numel() for p in model.parameters())} numbers",
            *errors(model),
        ]


def cost() -> Iterator[list[object]]:
    picture, depth = F.interpolate(stereo_pair()[None].nan_to_num(), 1024, mode="bilinear").split(
        3, 1
    )
    layer, flow = tb.Propagate(), tb.BeltramiDiffusion(steps=1, learn=())
    for density in (0.001, 0.04, 0.9):
        known = (torch.rand_like(depth) < density).float()
        inputs = [x.clone().requires_grad_() for x in (depth, known, picture)]
        runners = {
            "forward": torch.no_grad()(partial(layer, *inputs)),
            "both": lambda inputs=inputs: layer(*inputs).backward(depth),
            "step": partial(flow, depth, guide=picture),
            "opencv": smoother(picture, torch.cat([depth * known, known], 1), 300, 2),
        }
        forward, both, step, peer = race(runners, 12).values()
        yield [f"{density:.1%}", forward, forward / step, both / forward, peer]


options = parser(__doc__, data=True)
options.add_argument(
    "--updates", type=int, default=2500, help="for each network; 0 leaves them out"
)
options.add_argument("--only", choices=["quality", "cost"])
args = options.parse_args()
if args.only != "cost":
    folder = args.data / "middlebury30"
    pairs = list(zip(load(folder / "rgb"), load(folder / "depth", "L"), strict=True))
    torch.manual_seed(0)
    problems = [[(x, *sparse(y, torch.rand_like(y) < p), y) for x, y in pairs] for p in DENSITIES]
    table(["RMSE", *(f"{p:.2%}" for p in DENSITIES), "Mean"], quality())
if args.only != "quality":
    table(["Known", "Forward, ms", "Guided steps", "With backward ÷ forward", "OpenCV, ms"], cost())
