"""Deblurring with light from outside the frame. The peers are tuned on the very images scored."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from common import in_new_process, load, parser, race, table
from PIL import Image
from scipy import ndimage, signal
from skimage import data, restoration

import torch_beltrami as tb
from torch_beltrami._restore.deblurring.flow import settings_for

Problem = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The image (C, *spatial), its kernel, and the scene in its frame."""
Method = Callable[[np.ndarray, np.ndarray], np.ndarray]
LARGE = """
import numpy as np, torch_beltrami as tb
from scipy import ndimage
from skimage import data
kernel = np.eye(19) / 19
blurred = ndimage.convolve(data.astronaut() * 1.0, kernel[..., None], mode="wrap")
noisy = np.random.default_rng(0).normal(blurred, 2.55).round().clip(0, 255).astype("u1")
image = np.tile(noisy, (8, 12, 1))[:4000, :6000]
for part in (image[:99, :99], image[:1024, :1024], image):
    start = time.perf_counter()
    tb.deblur(part, kernel, progress=False)
    print(time.perf_counter() - start)
print(peak() / 1e9)
"""


def gaussian(*sigmas: float, radius: int = 7) -> np.ndarray:
    grids = np.meshgrid(*[np.arange(-radius, radius + 1)] * len(sigmas), indexing="ij")
    kernel = np.exp(-sum((x / sigma) ** 2 for x, sigma in zip(grids, sigmas, strict=True)) / 2)
    return kernel / kernel.sum()


def widened(kernel: np.ndarray) -> np.ndarray:
    """Stretched by a tenth about its centre."""
    padded = np.pad(kernel, 2)
    centre = np.array(padded.shape) // 2
    return ndimage.affine_transform(padded, np.eye(2) / 1.1, centre - centre / 1.1, order=1)


def photograph(
    scenes: Sequence[np.ndarray], kernels: Sequence[np.ndarray], sigma: float | None
) -> list[Problem]:
    """The scenes take the kernels in turn. Without `sigma`, they are photon counts."""
    rng, problems = np.random.default_rng(0), []
    for i, scene in enumerate(scenes):
        kernel = kernels[i % len(kernels)]
        image = signal.fftconvolve(scene, kernel[None], "valid")
        frame = [
            slice((k - 1) // 2, (k - 1) // 2 + n)
            for k, n in zip(kernel.shape, image.shape[1:], strict=True)
        ]
        image = (
            rng.poisson(image.clip(0))
            if sigma is None
            else image + rng.normal(0, sigma, image.shape)
        )
        problems.append((image.astype("f4"), kernel, scene[(slice(None), *frame)]))
    return problems


def score(method: Method, problems: Sequence[Problem]) -> float:
    scores = []
    for image, kernel, scene in problems:
        top = max(scene.max(), 1)
        result = method(image, kernel).clip(0, np.inf if top > 1 else 1)
        scores.append(10 * np.log10(top**2 / np.mean((result - scene) ** 2)))
    return float(np.mean(scores))


def ours(image: np.ndarray, kernel: np.ndarray, **options: object) -> np.ndarray:
    return tb.deblur(torch.from_numpy(image), kernel, progress=False, **options).numpy()


def peer(
    function: Callable[..., np.ndarray], value: float, image: np.ndarray, kernel: np.ndarray
) -> np.ndarray:
    """On an image that is padded by reflection, which spares scikit-image its worst ringing."""
    margin, taps = max(kernel.shape), kernel.astype("f4")
    inner = (slice(margin, -margin),) * kernel.ndim
    return np.stack(
        [
            function(np.pad(x, margin, "reflect").clip(0), taps, value, clip=False)[inner]
            for x in image
        ]
    )


def tuned(
    function: Callable[..., np.ndarray], values: Sequence[float], problems: Sequence[Problem]
) -> float:
    best = max(values, key=lambda value: score(partial(peer, function, value), problems[:4]))
    return score(partial(peer, function, best), problems)


def pictures() -> Iterator[list[object]]:
    grey, colour = (
        [x[0].numpy() for x in load(args.data / name, mode)]
        for name, mode in (("set12", "L"), ("cbsd68", "RGB"))
    )
    shakes = [
        k / k.sum() for k in (np.load(args.data / "levin09.npz")[f"k{i}"] for i in range(1, 9))
    ]
    disc = np.clip(4 - np.hypot(*np.mgrid[-4:5, -4:5]), 0, 1)
    for name, scenes, kernels, sigma in [
        ("Set12, shake", grey, shakes, 0.01),
        ("CBSD68, shake", colour, shakes, 0.01),
        ("Set12, shake", grey, shakes, 0.03),
        ("Set12, Gaussian of 1.6", grey, [gaussian(1.6, 1.6)], 0.01),
        ("Set12, disc of 3.5", grey, [disc / disc.sum()], 0.01),
    ]:
        problems = photograph(scenes, kernels, sigma)
        row = [name, str(sigma), score(lambda x, _: x, problems)]
        row.append(tuned(restoration.wiener, (0.003, 0.01, 0.03, 0.1), problems))
        row.append(tuned(restoration.richardson_lucy, (5, 10, 20), problems))
        row += [score(partial(ours, lam=settings_for(sigma)[1]), problems), score(ours, problems)]
        yield [
            *row,
            score(lambda x, k: ours(x, widened(k)), problems)
            if scenes is grey and sigma < 0.02
            else "",
        ]


def science() -> Iterator[list[object]]:
    rng, skies = np.random.default_rng(1), np.zeros((3, 1, 128, 128))
    for sky in skies:
        sky[(0, *rng.integers(8, 120, (2, 25)))] = rng.uniform(500, 20000, 25)
    brain = np.load(args.data / "brainweb.npz")["t1"]
    for name, scenes, kernel, sigma in [
        (
            "BrainWeb, noise of 0.01",
            [brain[None, 50:130, 60:140, 50:130] / brain.max()],
            gaussian(2, 1.2, 1.2, radius=5),
            0.01,
        ),
        *(
            (
                f"Stars {width} wide, in counts",
                2 + ndimage.gaussian_filter(skies, width, axes=(2, 3)),
                gaussian(2, 2),
                None,
            )
            for width in (0, 0.7, 1.2)
        ),
        (
            "A photograph, up to 200 counts",
            [2 + data.camera()[None, 60:316, 130:386] * (200 / 255)],
            gaussian(2, 2),
            None,
        ),
    ]:
        problems, noise = photograph(scenes, [kernel], sigma), "gaussian" if sigma else "poisson"
        counts = (5, 10, 20, 40) if sigma else (5, 10, 20, 50, 100, 200)
        yield [
            name,
            score(lambda x, _: x, problems),
            tuned(restoration.richardson_lucy, counts, problems),
            score(partial(ours, noise=noise), problems),
        ]


def decibels(image: np.ndarray, scene: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image.clip(0, 1) - scene.clip(0, 1)) ** 2)))


def shaken() -> Iterator[list[object]]:
    """Levin's captures: without a rim of 15 pixels, at the best shift of up to 6."""
    kernels, scores = np.load(args.data / "levin09.npz"), []
    for path in sorted((args.data / "levin16/blurred").iterdir()):
        name, number = path.stem.split("_")
        image, scene = (
            np.array(Image.open(x).convert("L"), "f4") / 255
            for x in (path, args.data / f"levin16/sharp/{name}.png")
        )
        shifts = [(i, j) for i in range(-6, 7) for j in range(-6, 7)]
        inner = np.s_[15:-15, 15:-15]
        scores.append(
            [
                max(decibels(np.roll(x, by, (0, 1))[inner], scene[inner]) for by in shifts)
                for x in (image, tb.deblur(image, kernels[number][::-1, ::-1], progress=False))
            ]
        )
    yield [*np.mean(scores, 0), float(np.min(np.diff(scores)))]


def spoiled(kind: str, scene: np.ndarray, kernel: np.ndarray, rng: np.random.Generator) -> Problem:
    """An 8-bit photograph that breaks the model in one way."""
    scene = scene / np.quantile(scene, 0.9) if kind == "Clipped" else scene
    power = 2.2 if kind == "Blurred in linear light" else 1
    ((image, _, scene),) = photograph([scene**power], [kernel], 0.0)
    image, scene = image.clip(0) ** (1 / power), scene ** (1 / power)
    image = image + rng.normal(0, 0.03 if kind == "Denoised first" else 0.004, image.shape)
    if kind == "Denoised first":
        image = tb.denoise(torch.from_numpy(image), progress=False).numpy()
    if kind == "Hot pixels":
        image += (rng.random(image.shape) < 0.002) * rng.uniform(0.2, 1, image.shape)
    levels = (255 * image.clip(0, 1)).round().astype("u1").transpose(1, 2, 0)
    if kind == "Compressed":
        Image.fromarray(levels).save(
            file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 96))
        )
        levels = np.array(Image.open(file))
    return levels.transpose(2, 0, 1).astype("f4") / 255, kernel, scene


def inexact() -> Iterator[list[object]]:
    """On scikit-image's photographs, which took no part in fitting the constants."""
    shakes = np.load(args.data / "levin09.npz")
    kernels = [
        shakes["k1"],
        gaussian(1.5, 1.5),
        shakes["k3"],
        np.eye(11),
        shakes["k7"],
        gaussian(1, 1),
    ]
    sources = (
        data.astronaut(),
        data.chelsea(),
        data.coffee(),
        data.rocket(),
        data.stereo_motorcycle()[0],
        data.immunohistochemistry(),
    )
    scenes = [x[100:280, 150:330].transpose(2, 0, 1) / 255 for x in sources]
    kinds = ("Compressed", "Denoised first", "Clipped", "Hot pixels", "Blurred in linear light")
    for turn, kind in enumerate(kinds):
        rng, rows = np.random.default_rng(turn), []
        for scene, kernel in zip(scenes, kernels[turn:] + kernels[:turn], strict=True):
            image, kernel, scene = spoiled(kind, scene, kernel / kernel.sum(), rng)
            sigmas = (None, *np.geomspace(0.002, 0.032, 7).tolist())
            own, *told = (decibels(ours(image, kernel, sigma=x), scene) for x in sigmas)
            rows.append(
                [before := decibels(image, scene), own, max(told), own - max(told), own - before]
            )
        yield [kind, *np.mean(rows, 0)[:3], *np.min(rows, 0)[3:]]


def guessed() -> Iterator[list[object]]:
    """A Gaussian that is half again too wide, on clean photographs of 8 bits."""
    scenes = [
        data.camera(),
        data.astronaut()[..., 1],
        data.coffee()[..., 1],
        data.chelsea()[..., 1],
    ]
    for width in (0.8, 1.2, 2.0):
        problems = photograph(
            [x[None, 40:300, 140:400] / 255 for x in scenes], [gaussian(width, width)], 0.002
        )
        wide, leads, warned = gaussian(1.5 * width, 1.5 * width, radius=10), [], []
        for image, _, scene in problems:
            image = (255 * image).round() / 255
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                own = decibels(ours(image, wide), scene)
            leads.append(own - decibels(peer(restoration.richardson_lucy, 10, image, wide), scene))
            warned.append(bool(caught))
        silent = [lead for lead, told in zip(leads, warned, strict=True) if not told]
        yield [str(width), float(np.mean(leads)), f"{sum(warned)} of 4", min(silent, default="")]


def stars() -> Iterator[list[object]]:
    """The lead over Richardson–Lucy at its best count of iterations."""
    squares = np.hypot(*np.mgrid[-8:9, -8:9]) ** 2
    kernels = [gaussian(1.2, 1.2), gaussian(2, 2), *((1 + squares / x) ** -2.5 for x in (6, 12))]
    rng = np.random.default_rng(7)
    for width in (0.5, 0.75, 1.0, 1.25, 1.5):
        row: list[object] = [str(width)]
        for kernel in kernels:
            sky = np.zeros((1, 144, 144))
            sky[(0, *rng.integers(16, 128, (2, 50)))] = rng.uniform(200, 12000, 50)
            sky = 5 + ndimage.gaussian_filter(sky, width, axes=(1, 2))
            problems = photograph([sky], [kernel / kernel.sum()], None)
            best = tuned(restoration.richardson_lucy, (5, 10, 20, 50, 100, 200), problems)
            row.append(score(partial(ours, noise="poisson"), problems) - best)
        yield row


def cost() -> None:
    mosaic = np.tile(data.astronaut().transpose(2, 0, 1) / 255, (1, 3, 3))[:, :1042, :1042]
    ((image, kernel, _),) = photograph([mosaic], [np.eye(19) / 19], 0.01)
    denoise = partial(tb.denoise, torch.from_numpy(image), progress=False)
    times = race({"deblur": partial(ours, image, kernel), "denoise": denoise}, 2)
    print(
        f"\nA megapixel: {times['deblur']:.0f} ms, {times['deblur'] / times['denoise']:.1f}×",
        "denoise",
    )
    wide = photograph([np.tile(mosaic[:, :512, :512], (1, 1, 6))], [kernel], 0.01)
    tiled, whole = (score(partial(ours, tile=x), wide) for x in (256, None))
    print(f"Tiled and whole: {tiled:.3f} and {whole:.3f} dB")
    _, small, large, memory = in_new_process(LARGE)
    print(f"24 megapixels: {large:.0f} s, {large / small:.1f}× one, and {memory:.2f} GB")


options = parser(__doc__, data=True)
options.add_argument("--only", choices=["pictures", "inexact", "science", "stars", "cost"])
args = options.parse_args()
if args.only in (None, "pictures"):
    names = ["Wiener", "Richardson–Lucy", "The flow", "Ours", "Ours, kernel 10 % too wide"]
    table(["Images and kernel", "Noise", "Input", *names], pictures())
if args.only in (None, "science"):
    table(["Scene", "Input", "Richardson–Lucy, at its best", "Ours"], science())
if args.only in (None, "stars"):
    table(["Stars' width", "Gaussian 1.2", "Gaussian 2", "Narrow Moffat", "Wide Moffat"], stars())
if args.only in (None, "inexact"):
    table(["Levin's captures", "Ours", "Least gain"], shaken())
    names = ["Input", "Ours", "The best sigma", "Worst against that", "Worst against the input"]
    table(["Photographs", *names], inexact())
    table(["True width", "Against Richardson–Lucy", "Warned", "Worst without a warning"], guessed())
if args.only in (None, "cost"):
    cost()
