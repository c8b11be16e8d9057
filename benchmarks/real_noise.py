"""`tb.denoise` with no argument on real noise, beside other filters that also estimate it."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import ablation
import bm3d
import cv2
import numpy as np
import torch
from common import add_noise, load, parser, psnr, race, score, table
from PIL import Image
from scipy import ndimage
from skimage import data, restoration

import torch_beltrami as tb
from torch_beltrami._training.simulation import KINDS, Random, simulate

sys.path.append(str(Path(__file__).parent.parent / "training_examples/pretrained"))
from synthetic_pictures import graphic  # noqa: E402

Filter = Callable[[np.ndarray], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]
PUBLISHED = {
    "cc15": "CBM3D 35.19, Neat Image 35.49, MCWNNM 37.71",
    "fmd48": "BM3D after stabilising 32.71; Noise2Noise, trained on FMD, 35.40",
    "polyu100": "ScoreDVI 37.77",
    "sidd40": "On the whole set, and trained on SIDD: AP-BSN 36.73, DnCNN 37.73",
    "w2s15": "",
}


def level(x: np.ndarray) -> float:
    return restoration.estimate_sigma(
        x, channel_axis=-1 if x.ndim == 3 else None, average_sigmas=True
    )


def skimage_nlm(x: np.ndarray) -> np.ndarray:
    options = {"sigma": (sigma := level(x)), "channel_axis": -1 if x.ndim == 3 else None}
    return restoration.denoise_nl_means(x.astype("f4"), 5, 6, 0.8 * sigma, **options)


def opencv_nlm(x: np.ndarray) -> np.ndarray:
    """With its defaults, since it has no estimate."""
    return cv2.fastNlMeansDenoisingColored(x) if x.ndim == 3 else cv2.fastNlMeansDenoising(x)


def block_matching(x: np.ndarray) -> np.ndarray:
    return 255 * (bm3d.bm3d_rgb if x.ndim == 3 else bm3d.bm3d)(x / 255, level(x) / 255)


def pairs(name: str) -> list[Pair]:
    result = []
    for path in sorted((args.data / name / "noisy").iterdir()):
        noisy, clean = (
            np.array(Image.open(path.parent.parent / x / path.name)) for x in ("noisy", "clean")
        )
        if name == "w2s15":  # Its pairs differ in brightness.
            clean = np.polyval(np.polyfit(clean.ravel().astype(float), noisy.ravel(), 1), clean)
        result.append((noisy, clean.astype(float)))
    return result


def psnrs(function: Filter, images: list[Pair]) -> np.ndarray:
    errors = [np.mean((np.clip(function(x), 0, 255) - clean) ** 2) for x, clean in images]
    return 10 * np.log10(255**2 / np.array(errors))


def mean_psnr(function: Filter, images: list[Pair]) -> float:
    return float(psnrs(function, images).mean())


def best_blur(images: list[Pair]) -> float:
    blur = partial(ndimage.gaussian_filter, axes=(0, 1), output=float)
    return max(
        mean_psnr(partial(blur, sigma=s), images) for s in (0.5, 0.7, 1, 1.3, 1.6, 2, 2.5, 3)
    )


def real() -> Iterator[list[object]]:
    for name in args.sets:
        images = pairs(name)
        before, after = psnrs(lambda x: x, images), psnrs(denoise, images)
        worst = int((after - before).argmin())
        least = f"{before[worst]:.2f} to {after[worst]:.2f}"
        row = [name, float(before.mean()), float(after.mean()), least, best_blur(images)]
        if args.peers:
            some = images[:: -(-len(images) // args.peers)]
            peers = (denoise, opencv_nlm, skimage_nlm, block_matching)
            row += [len(some), *(mean_psnr(function, some) for function in peers)]
        yield [*row, PUBLISHED[name]]


def simulated() -> Iterator[list[object]]:
    """On photographs that no network has trained on; `color` is told the best σ for each."""
    arrays = data.astronaut(), data.coffee(), data.chelsea(), data.stereo_motorcycle()[0]
    crops = [x[y : y + 192, 128:320] for x in arrays for y in (0, 100)]
    for name, kind in list(KINDS.items())[:-1]:
        blind, told = [], []
        for seed, crop in enumerate(crops):
            clean, noisy = simulate(
                kind, torch.tensor(crop).permute(2, 0, 1) / 255, Random(np.random.default_rng(seed))
            )
            levels = (noisy - clean).std().item() * np.geomspace(0.7, 2.5, 8)
            blind.append(psnr(denoise(noisy), clean))
            told.append(max(psnr(tb.denoise(noisy, sigma), clean) for sigma in levels))
        yield [name, float(np.mean(blind)), float(np.mean(told))]


def others() -> None:
    rng = np.random.default_rng(1)
    for mode in ("RGB", "L"):
        pages = [np.array(graphic(rng).convert(mode)) for _ in range(30)]
        changes = [np.sqrt(np.mean((denoise(x) - 1.0 * x) ** 2)) for x in pages]
        print(
            f"Clean graphics, {mode}: {np.mean(changes):.2f} levels rms, at most {max(changes):.2f}"
        )
    image = np.tile(np.array(Image.open(min((args.data / "polyu100/noisy").iterdir()))), (2, 2, 1))
    times = race({"blind": partial(denoise, image), "told": partial(tb.denoise, image, 5)}, 8)
    print("A megapixel takes {blind:.0f} ms blind, and {told:.0f} ms with sigma.".format(**times))


options = parser(__doc__, data=True)
options.add_argument("--sets", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
options.add_argument(
    "--peers", type=int, default=100, metavar="N", help="images of a set for the slow peers"
)
options.add_argument(
    "--model", type=Path, help="a blind colour model, in place of the shipped ones"
)
args = options.parse_args()
denoise = partial(tb.denoise, model=args.model and ablation.load(args.model), progress=False)
slow = ["Images for the peers", "Ours", "OpenCV NLM", "scikit-image NLM", "bm3d"] * bool(args.peers)
table(
    [
        "Set",
        "Noisy",
        "Ours",
        "The image that gains least",
        "Best Gaussian blur",
        *slow,
        "Published",
    ],
    real(),
)
if args.model:
    photographs = load(args.data / "cbsd68")
    print(
        f"\nCBSD68, σ=25: {score(map(denoise, add_noise(photographs, 25 / 255)), photographs):.2f}"
    )
else:
    table(["Simulated noise", "Blind", "`color`, told its best σ"], simulated())
    others()
