"""Models that `tb.fit` learns from pairs, with its defaults, beside a blur and `tb.denoise`.

Each learns from the central 256² of every other image of a set, and is scored on the rest.
"""

import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from common import add_noise, load, parser, psnr, race, table
from scipy import ndimage, optimize
from torch import Tensor, nn
from torchvision.transforms.functional import center_crop

import torch_beltrami as tb

Pairs = list[tuple[Tensor, Tensor]]
Method = Callable[[Tensor], Tensor]
SETS = "sidd40", "polyu100", "w2s15", "fmd48", "white"
MODELS: dict[str, Callable[[int], nn.Module]] = {
    "layer": lambda _: tb.BeltramiDiffusion(10.0, 0.1, 1.0),
    "steady": lambda _: tb.RRE(tb.BeltramiDiffusion(10.0, 0.25, 3.0, learn=("beta", "lam"))),
    "adaptive": tb.AdaptiveBeltrami,
    "blind": lambda n: tb.BeltramiNet.pretrained("blind_color" if n == 3 else "blind_gray"),
}


def pairs(name: str) -> Pairs:
    """Clean, then noisy. "white" is BSDS400's photographs with white noise of 0.1."""

    def crops(folder: str, every: int) -> list[Tensor]:
        mode = "L" if name in ("w2s15", "fmd48") else "RGB"
        return [center_crop(x, [256, 256]) for x in load(args.data / folder, mode)[::every]]

    if name == "white":
        return list(zip(clean := crops("bsds400", 10), add_noise(clean, 0.1), strict=True))
    every = 3 if name == "polyu100" else 1
    return list(zip(crops(f"{name}/clean", every), crops(f"{name}/noisy", every), strict=True))


def scores(method: Method, some: Pairs, levels: bool = False) -> np.ndarray:
    """With `levels`, each result first gets the gain and the offset that suit it best."""

    def one(clean: Tensor, noisy: Tensor) -> float:
        result = method(noisy)
        gain, offset = np.polyfit(result.flatten(), clean.flatten(), 1) if levels else (1, 0)
        return psnr(gain * result + offset, clean)

    return np.array([one(*pair) for pair in some])


def best_blur(some: Pairs, levels: bool) -> Method:
    def blurred(width: float, x: Tensor) -> Tensor:
        return torch.from_numpy(ndimage.gaussian_filter(x.numpy(), (0, 0, width, width)))

    def cost(width: float) -> float:
        return -scores(partial(blurred, width), some, levels).mean()

    return partial(blurred, optimize.minimize_scalar(cost, bounds=(0.3, 6)).x)


def rows(name: str) -> Iterator[list[object]]:
    found, levels = pairs(name), name == "w2s15"
    seen, unseen = found[::2], found[1::2]
    # The blur's width is tuned on the very images that it is scored on.
    blur = scores(best_blur(unseen, levels), unseen, levels)

    def row(label: str, method: Method) -> list[object]:
        own = scores(method, unseen, levels)
        return [name, label, own.mean(), (own - blur).min()]

    yield [name, "blur", blur.mean()]
    yield row("denoise", tb.denoise)
    for label in args.models:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            model, sides = MODELS[label](seen[0][0].shape[1]), zip(*seen, strict=True)
            result = tb.fit(model, *map(list, sides), progress=False)
            cells = row(label, method := partial(tb.denoise, model=result.model))
        cells += [f"{result.seconds:.0f}", sum("converge" in str(x.message) for x in said)]
        for factor in (0.1, 3) if label in ("layer", "adaptive") and not levels else ():
            others = [(clean, clean + factor * (noisy - clean)) for clean, noisy in unseen]
            gains = scores(method, others) - scores(lambda x: x, others)
            cells.append(f"{statistics.mean(gains):+.1f}, {gains.min():+.1f}")
        yield cells


@torch.inference_mode()
def speed(side: int) -> list[object]:
    image, ours = torch.rand(1, 3, side, side), tb.AdaptiveBeltrami()
    told, blind = map(tb.BeltramiNet.pretrained, ("color", "blind_color"))
    runners = {"ours": partial(ours, image), "told": partial(told, image, 0.1)}
    times = race(runners | {"blind": partial(blind, image)}, 12)
    return [side, times["ours"], times["told"] / times["ours"], times["blind"] / times["ours"]]


options = parser(__doc__, data=True)
options.add_argument("--sets", nargs="*", choices=SETS, default=SETS)
options.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
options.add_argument("--speed", action="store_true", help="time AdaptiveBeltrami instead")
args = options.parse_args()
if args.speed:
    header = ["Side", "ms", "Times as fast as `color`", "As `blind_color`"]
    table(header, map(speed, (256, 512, 1024)))
else:
    torch.set_num_threads(1)
    header = ["Set", "Method", "dB", "Least lead over the blur", "Seconds", "Unconverged"]
    header += [f"Mean and least gain at {x} times the noise" for x in (0.1, 3)]
    table(header, (row for name in args.sets for row in rows(name)))
