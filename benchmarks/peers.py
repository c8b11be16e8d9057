"""PSNR against time on CBSD68 at σ=25. All that is tuned or learned here sees only bsds400."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import bm3d
import cv2
import deepinv
import kornia
import numpy as np
import torch
from common import add_noise, load, on_array, parser, race, score, table
from matplotlib import pyplot as plt
from medpy.filter.smoothing import anisotropic_diffusion
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torch_beltrami as tb

SIGMA = 25 / 255
PUBLISHED = {"CBM3D": 30.71, "DnCNN": 31.24}  # By Zhang et al., in the paper on DPIR.


def medpy(u: Tensor, steps: int, kappa: float) -> Tensor:
    channel = partial(anisotropic_diffusion, niter=steps, kappa=kappa, gamma=0.2, option=2)
    return torch.from_numpy(np.stack([channel(x) for x in u[0].numpy()]))[None]


def opencv_diffusion(u: Tensor, steps: int, k: float) -> Tensor:
    run = partial(cv2.ximgproc.anisotropicDiffusion, alpha=0.1, K=k, niters=steps)
    return on_array(run, u.clamp(0, 1).mul(255).round().byte()) / 255


def opencv_bilateral(u: Tensor, colour: float, space: float) -> Tensor:
    return on_array(lambda x: cv2.bilateralFilter(x, 9, colour, space), u)


def kornia_bilateral(u: Tensor, colour: float, space: float) -> Tensor:
    return kornia.filters.bilateral_blur(u, 7, colour, (space, space))


def chambolle(u: Tensor, weight: float) -> Tensor:
    return on_array(partial(denoise_tv_chambolle, weight=weight, channel_axis=-1), u)


def deepinv_tv(u: Tensor, weight: float) -> Tensor:
    return deepinv.models.TVDenoiser(n_it_max=100)(u, weight)


PEERS = {
    "MedPy Perona–Malik": (medpy, (3, 5, 8, 12), (0.05, 0.08, 0.12, 0.2)),
    "OpenCV diffusion": (opencv_diffusion, (2, 3, 5, 8), (0.05, 0.1, 0.15, 0.2, 0.3)),
    "OpenCV bilateral": (opencv_bilateral, (0.3, 0.4, 0.5), (1.5, 2, 3)),
    "Kornia bilateral": (kornia_bilateral, (0.3, 0.4, 0.5), (1.5, 2, 3)),
    "scikit-image TV": (chambolle, (0.05, 0.07, 0.09, 0.12)),
    "deepinv TV": (deepinv_tv, (0.05, 0.07, 0.09)),
}


def tuned(training: list[Tensor]) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
    cleans = [x[..., 80:240, 80:240] for x in training[::25]]
    noisy = add_noise(cleans, SIGMA)
    for name, (function, *axes) in PEERS.items():
        candidates = [lambda u, f=function, s=s: f(u, *s) for s in product(*axes)]
        yield name, max(candidates, key=lambda f: score(map(f, noisy), cleans))
    layer = tb.BeltramiDiffusion(10.0, 0.05, 1.0, per_step=True)
    with torch.enable_grad():
        tb.fit(layer, [x[0] for x in training], sigma=SIGMA, steps=2000, lr=0.05, progress=False)
    yield "BeltramiDiffusion", layer
    yield "BeltramiNet", partial(tb.BeltramiNet.pretrained(), sigma=SIGMA)


def draw(points: dict[str, tuple[float, float]], path: Path) -> None:
    plt.figure(figsize=(7, 4), layout="constrained")
    for name, (ms, db) in points.items():
        colour = "C3" if name.startswith("Beltrami") else "C0"
        plt.scatter(ms, db, edgecolors=colour, color="none" if name in PUBLISHED else colour)
        place = {"BeltramiDiffusion": (6, 4), "OpenCV bilateral": (-30, -14)}.get(name, (6, -4))
        plt.annotate(name, (ms, db), place, textcoords="offset points", fontsize=9)
    plt.gca().set(xscale="log", xlabel="ms per 481×321 image", ylabel="PSNR, dB")
    plt.title("CBSD68, σ=25. Hollow points: published PSNR", fontsize=10)
    plt.margins(0.15, 0.08)
    plt.savefig(path)


options = parser(__doc__, data=True)
options.add_argument("--picture", type=Path, default="quality.png")
args = options.parse_args()
torch.set_grad_enabled(False)
filters, tests = dict(tuned(load(args.data / "bsds400"))), load(args.data / "cbsd68")
inputs = add_noise(tests, SIGMA)
scores = {name: score(map(f, inputs), tests) for name, f in filters.items()} | PUBLISHED
filters["DnCNN"] = deepinv.models.DnCNN(pretrained=None).eval()
times = race({name: partial(f, inputs[0]) for name, f in filters.items()}, repeats=8)
times |= race({"CBM3D": lambda: on_array(lambda x: bm3d.bm3d_rgb(x, SIGMA), inputs[0])}, repeats=1)
order = sorted(scores, key=scores.__getitem__)
table(["Filter", "dB", "ms"], ([name, scores[name], times[name]] for name in order), ".3f")
draw({name: (times[name], scores[name]) for name in order}, args.picture)
