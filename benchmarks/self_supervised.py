"""Learning from noisy images alone, beside learning from pairs and scikit-image's calibration.

Each model learns on every other image of a set, and is scored on the rest, cut to 256² at most.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial

import numpy as np
import torch
from common import load, parser, psnr, table, timed
from skimage import data, restoration
from torch import Tensor, nn

import torch_beltrami as tb

Pair = tuple[Tensor, Tensor]
"""Clean and noisy, (C, H, W)."""
SETS = ("white", "speckle", "w2s15", "sidd40", "polyu100", "fmd48")
LAYERS: dict[str, Callable[[], nn.Module]] = {
    "Beltrami": partial(tb.BeltramiDiffusion, 10.0, 0.05, 1.0, 5, per_step=True),
    "Nonlinear": partial(tb.NonlinearDiffusion, per_step=True),
}


def middle(image: Tensor) -> Tensor:
    top, left = (max(n - 256, 0) // 2 for n in image.shape[-2:])
    return image[0, :, top : top + 256, left : left + 256]


def pairs(name: str) -> list[Pair]:
    if name in ("white", "speckle"):
        torch.manual_seed(0)
        photographs = (data.astronaut, data.chelsea, data.coffee, data.rocket)
        colour = [torch.from_numpy(x()).permute(2, 0, 1)[None] / 255 for x in photographs]
        clean = [middle(half) for x in colour for half in x.chunk(2, -1)]
        if name == "white":
            return [(x, x + 25 / 255 * torch.randn_like(x)) for x in clean]
        looks = torch.distributions.Gamma(4.0, 4.0)
        return [(x := y.mean(0, True) / 2, x * looks.sample(x.shape)) for y in clean]
    mode = "L" if name in ("w2s15", "fmd48") else "RGB"
    clean, noisy = (map(middle, load(args.data / name / x, mode)) for x in ("clean", "noisy"))
    result = list(zip(clean, noisy, strict=True))
    if name == "w2s15":  # Its pairs differ in brightness.
        lines = [np.polyfit(x.flatten(), y.flatten(), 1).tolist() for x, y in result]
        result = [(a * x + b, y) for (a, b), (x, y) in zip(lines, result, strict=True)]
    return result


@torch.no_grad()
def score(function: Callable[[Tensor], Tensor], images: list[Pair]) -> float:
    return float(np.mean([psnr(function(noisy), clean) for clean, noisy in images]))


def calibrated(images: list[Tensor]) -> Callable[[Tensor], Tensor]:
    """Total variation with the weight that scikit-image finds on four images side by side."""
    height = min(x.shape[1] for x in images)
    strip = torch.cat([x[:, :height] for x in images[:: -(-len(images) // 4)]], -1)
    grid = {"weight": np.geomspace(0.005, 0.5, 12), "channel_axis": [-1]}
    _, (tried, losses) = restoration.calibrate_denoiser(
        strip.permute(1, 2, 0).numpy(), restoration.denoise_tv_chambolle, grid, extra_output=True
    )
    smooth = partial(
        restoration.denoise_tv_chambolle, **tried[np.argmin(losses)] | {"channel_axis": 0}
    )
    return lambda x: torch.from_numpy(smooth(x.numpy()))


def layers() -> Iterator[list[object]]:
    for name in args.sets:
        images = pairs(name)
        (clean, noisy), test = zip(*images[::2], strict=True), images[1::2]
        peer, peer_seconds = timed(partial(calibrated, noisy))
        for kind in LAYERS if name == "white" else ["Beltrami"]:
            paired, alone = LAYERS[kind](), LAYERS[kind]()
            tb.fit(paired, clean, noisy, lr=0.08, progress=False)
            result, seconds = timed(partial(tb.fit, alone, noisy=noisy, progress=False))
            scores = [score(x, test) for x in (lambda x: x, paired, alone)]
            yield [name, kind, result.targets, *scores, seconds, score(peer, test), peer_seconds]


def networks() -> Iterator[list[object]]:
    for name in args.sets:
        images = pairs(name)
        noisy, test = [x for _, x in images[::2]], images[1::2]
        shipped = tb.BeltramiNet.pretrained("blind_color" if len(noisy[0]) == 3 else "blind_gray")
        result = tb.fit(
            adapted := deepcopy(shipped),
            noisy=noisy,
            steps=args.updates,
            checkpoint_every=args.updates // 3,
            progress=False,
        )
        yield [name, result.kept_update, score(shipped, test), score(adapted, test)]


def one_image() -> None:
    image = np.random.default_rng(0).normal(data.astronaut() / 255, 0.1)
    tb.fit(LAYERS["Beltrami"](), noisy=[image], steps=2, progress=False)
    _, seconds = timed(partial(tb.fit, LAYERS["Beltrami"](), noisy=[image], progress=False))
    print(f"\nFrom one colour image of 512²: {seconds:.1f} s")


options = parser(__doc__, data=True)
options.add_argument("--only", choices=["layers", "networks", "time"])
options.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
options.add_argument("--updates", type=int, default=300, help="for the networks")
args = options.parse_args()
if args.only in (None, "layers"):
    names = ["Noisy", "From pairs", "From noisy alone", "Seconds", "Total variation", "Seconds"]
    table(["Set", "Layer", "Targets", *names], layers())
if args.only in (None, "networks"):
    table(["Set", "Update kept", "As shipped", "Adapted"], networks())
if args.only in (None, "time"):
    one_image()
