"""Learning from imperfect pairs: the quality beside tidy pairs, and the memory for large data."""

import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from common import in_new_process, load, parser, table
from scipy import ndimage

import torch_beltrami as tb

Images = list[np.ndarray]
BALANCE = np.array([0.5, 1.0, 0.7], np.float32)
EXPOSURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Tidy": lambda x: x,
    "Gain of 0.1": lambda x: 0.1 * x,
    "Offset of 0.2": lambda x: x + 0.2,
    "White balance": lambda x: x * BALANCE,
}
MEMORY = """
import torch_beltrami as tb
layer = tb.BeltramiDiffusion(10.0, 0.05, per_step=True)
tb.fit(layer, {folder!r} + "/clean", {folder!r} + "/noisy", steps=300, progress=False)
print(peak() / 1e6)
"""


def arrays(folder: Path, mode: str = "RGB") -> Images:
    return [x[0].permute(1, 2, 0).numpy() for x in load(folder, mode)]


def drifted(images: Images) -> Images:
    """Each by its own shift of up to five pixels along either axis, which is not whole."""
    shifts = np.random.default_rng(0).uniform(-5, 5, (len(images), 2))
    return [ndimage.shift(x, (*s, 0), mode="mirror") for x, s in zip(images, shifts, strict=True)]


def learned(clean: Images, noisy: Images, **options: bool) -> tb.Calibrated:
    layer = tb.BeltramiDiffusion(10.0, 0.05, per_step=True)
    return tb.fit(layer, clean, noisy, steps=args.updates, lr=0.05, progress=False, **options).model


def scores(results: Images, clean: Images) -> list[float]:
    errors = (np.mean((x.clip(0, 1) - y) ** 2) for x, y in zip(results, clean, strict=True))
    return [-10 * float(np.log10(error)) for error in errors]


def rows(name: str, clean: Images, noisy: Images) -> Iterator[list[object]]:
    """Each model learns on every other pair, and is scored on the rest."""
    same, moved, tidy = EXPOSURES["Tidy"], drifted(clean[::2]), []
    cases = [(kind, clean[::2], expose, True) for kind, expose in EXPOSURES.items()]
    cases += [("Drift", moved, same, True), ("Drift, with `align=False`", moved, same, False)]
    cases += [("All four", moved, lambda x: 0.1 * x * BALANCE + 0.2, True)]
    for kind, targets, expose, align in cases:
        model = learned(targets, [expose(x) for x in noisy[::2]], align=align)
        found = scores([tb.denoise(expose(x), model=model) for x in noisy[1::2]], clean[1::2])
        tidy = tidy or found
        lead = np.subtract(found, tidy)
        yield [name, kind, statistics.mean(found), float(lead.mean()), float(lead.min())]


def microscope(folder: Path) -> None:
    """These pairs each differ in brightness, so a gain and an offset are fitted before scoring."""
    clean, noisy = arrays(folder / "clean", "L"), arrays(folder / "noisy", "L")
    model = learned(clean[::2], noisy[::2])
    results = [tb.denoise(x, model=model) for x in noisy[1::2]]

    def fitted(images: Images) -> Images:
        pairs = zip(images, clean[1::2], strict=True)
        return [np.polyval(np.polyfit(x.ravel(), y.ravel(), 1), x) for x, y in pairs]

    both = {"As they are": lambda images: images, "With a fitted gain and offset": fitted}
    found = [
        [name, *(statistics.mean(scores(adjust(x), clean[1::2])) for x in (noisy[1::2], results))]
        for name, adjust in both.items()
    ]
    table(["W2S15", "Noisy", "Result"], found)


def memory(gigabytes: int) -> float:
    """The peak in MB, for pairs of 16-bit megapixel images in two folders."""
    rng = np.random.default_rng(0)
    scene = 2000 + 20000 * ndimage.gaussian_filter(rng.normal(size=(1024, 1024)), 8)
    shot = scene + rng.normal(0, 200, scene.shape)
    with tempfile.TemporaryDirectory() as folder:
        for role, image in (("clean", scene), ("noisy", shot)):
            Path(folder, role).mkdir()
            for i in range(gigabytes * 10**9 // (4 * image.size)):
                np.save(Path(folder, role, f"{i}.npy"), np.roll(image.clip(0).astype("u2"), i, 0))
        return in_new_process(MEMORY.format(folder=folder))[0]


options = parser(__doc__, data=True)
options.add_argument("--only", choices=("quality", "memory"))
options.add_argument("--updates", type=int, default=300)
args = options.parse_args()
warnings.filterwarnings("ignore", ".*is shifted against")
if args.only != "memory":
    torch.set_num_threads(1)
    photographs = [x[:256, :256] for x in arrays(args.data / "polyu100/clean")[::3]]
    noise = np.random.default_rng(0).normal(0, 0.08, (len(photographs), 256, 256, 3))
    sets = {"Photographs": (photographs, list((photographs + noise).astype(np.float32)))}
    sets["SIDD40"] = arrays(args.data / "sidd40/clean"), arrays(args.data / "sidd40/noisy")
    header = ["Set", "Pairs", "dB", "Beside tidy pairs", "In the worst picture"]
    table(header, (row for name, images in sets.items() for row in rows(name, *images)))
    microscope(args.data / "w2s15")
if args.only != "quality":
    small, large = memory(1), memory(10)
    table(["MB for 1 GB on disk", "MB for 10 GB", "Ratio"], [[small, large, large / small]])
