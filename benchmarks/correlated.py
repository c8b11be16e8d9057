"""`tb.denoise` on smeared and on shared noise, beside the best Gaussian blur."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from common import load, parser, table
from scipy.ndimage import gaussian_filter

import torch_beltrami as tb

Pair = tuple[np.ndarray, np.ndarray]
rng = np.random.default_rng(0)


def smeared(width: tuple[float, float], grey: bool = False) -> Callable[[np.ndarray], Pair]:
    def spoil(clean: np.ndarray) -> Pair:
        clean = clean.mean(2, keepdims=True) if grey else clean
        noise = gaussian_filter(rng.normal(size=clean.shape), (*width, 0))
        return clean, clean + 0.06 / noise.std() * noise

    return spoil


def traced(samples: int) -> Callable[[np.ndarray], Pair]:
    return lambda x: (x**2.2, x**2.2 * rng.gamma(samples, 1 / samples, (*x.shape[:2], 1)))


KINDS = {
    "Smeared by 0.8 along the rows": smeared((0, 0.8)),
    "Smeared by 1.5 along the columns": smeared((1.5, 0)),
    "Smeared by 2.5 along the rows": smeared((0, 2.5)),
    "Smeared by 4 along the columns": smeared((4, 0)),
    "Smeared by 1.5 along the rows, grey, with `remove`": smeared((0, 1.5), grey=True),
    "Added to all channels alike": lambda x: (x, x + rng.normal(0, 0.06, (*x.shape[:2], 1))),
    "Path tracing, 4 samples": traced(4),
    "Path tracing, 16 samples": traced(16),
}


def lead(clean: np.ndarray, noisy: np.ndarray) -> float:
    widths = product((0, 0.5, 0.7, 1, 1.5, 2.2), repeat=2)
    blurred = min(np.mean((gaussian_filter(noisy, (*w, 0)) - clean) ** 2) for w in widths)
    result = tb.denoise(noisy, remove=["smear"] * (noisy.shape[2] == 1), progress=False)
    return 10 * np.log10(blurred / np.mean((result - clean) ** 2))


def rows() -> Iterator[list[object]]:
    photographs = [x[0].permute(1, 2, 0).numpy() for x in load(args.data / "cbsd68")[::3]]
    for name, spoil in KINDS.items():
        leads = [float(lead(*spoil(x))) for x in photographs]
        yield [name, float(np.mean(leads)), min(leads)]


args = parser(__doc__, data=True).parse_args()
table(["Noise", "Mean lead, dB", "Worst picture"], rows())
