"""One step of every layer on 3×1024² or 128³, forward and with its backward, beside OpenCV."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import cv2
import torch
from common import parser, race, table, timed
from skimage import data
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb
from torch_beltrami._layers.beltrami_flow import Flow


def runners(layer: torch.nn.Module, u: Tensor) -> dict[str, Callable[[], object]]:
    learning, observed = (
        u.clone().requires_grad_(),
        [u + 0.01] * isinstance(layer, tb.BeltramiDiffusion),
    )

    def both() -> object:
        return torch.autograd.grad(layer(learning, *observed), [learning, *layer.parameters()], u)

    return {"forward": torch.no_grad()(partial(layer, u, *observed)), "both": both}


def rows() -> Iterator[list[object]]:
    photo = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    image = F.interpolate(photo, 1024, mode="bilinear").contiguous() + 0.05 * torch.randn(
        3, 1024, 1024
    )
    volume = F.interpolate(torch.rand(1, 1, 8, 8, 8), 128, mode="trilinear")
    volume += 0.05 * torch.randn_like(volume)
    beltrami = partial(tb.BeltramiDiffusion, lam=0.1, steps=1)
    nonlinear = partial(tb.NonlinearDiffusion, steps=1)
    layers = {
        "Beltrami, λ > 0": (beltrami(), image),
        "With `Charbonnier`": (beltrami(fidelity=tb.Charbonnier()), image),
        "With a 15×15 `Blur`": (beltrami(fidelity=tb.Blur(torch.rand(15, 15) / 112)), image),
        "`implicit`": (beltrami(scheme="implicit"), image),
        "Perona–Malik": (nonlinear(diffusivity="perona_malik"), image),
        "Weickert's diffusivity": (nonlinear(), image),
        "Perona–Malik, presmoothed": (nonlinear(diffusivity="perona_malik", presmooth=1.0), image),
        "MONTE": (tb.MONTE(0.05, steps=1), image),
        "Beltrami, 128³": (beltrami(ndim=3), volume),
    }
    pixels = image[0].clamp(0, 1).mul(255).byte().permute(1, 2, 0).contiguous().numpy()
    for name, (layer, u) in layers.items():
        peers = {
            "step": runners(beltrami(), image)["forward"],
            "opencv": partial(cv2.ximgproc.anisotropicDiffusion, pixels, 0.1, 0.1, 1),
        }
        if args.only.lower() in name.lower():
            forward, both, step, opencv = race(runners(layer, u) | peers, args.repeats).values()
            yield [name, forward, forward / opencv, forward / step, both, both / forward]


options = parser(__doc__)
options.add_argument("--only", default="", help="the rows whose names hold this")
options.add_argument("--repeats", type=int, default=40)
args = options.parse_args()
table(["Step", "ms", "× OpenCV", "× Beltrami", "With backward, ms", "× forward"], rows())


def extrapolated(side: int) -> list[object]:
    u = torch.rand(1, 3, side, side)
    steady = tb.RRE(tb.BeltramiDiffusion(10.0, 0.05, 1.0, learn=()), cycles=6)
    plain = tb.BeltramiDiffusion(10.0, 0.05, 1.0, steady.solve(u).steps, learn=())
    step, within, ratios = Flow.step, [], []

    def timed_step(*args: Any) -> Tensor:
        result, seconds = timed(partial(step, *args))
        within.append(seconds)
        return result

    with torch.no_grad(), mock.patch.object(Flow, "step", timed_step):
        for _ in range(15):
            within.clear()
            whole, own = timed(partial(steady, u))[1], sum(within)
            ratios.append((whole / own, whole / timed(partial(plain, u))[1]))
    return [f"3×{side}×{side}", *map(statistics.median, zip(*ratios, strict=True))]


if args.only.lower() in "rre":
    header = ["RRE", "× the steps that it calls", "× as many steps of the layer alone"]
    table(header, map(extrapolated, (1024, 500)))
