"""Deblurring and impulse noise on CBSD68, against scikit-image and a median filter.

The images take the eight kernels in turn. The peers are tuned on these very images.
"""

from collections.abc import Callable
from functools import partial
from itertools import cycle

import numpy as np
import torch
from common import add_noise, load, on_array, parser, score, table
from scipy import ndimage
from skimage import restoration
from torch import Tensor

import torch_beltrami as tb

MARGIN = 40

args = parser(__doc__, data=True).parse_args()
torch.set_grad_enabled(False)
cleans = load(args.data / "cbsd68")
kernels = [
    k for k, _ in zip(cycle(np.load(args.data / "levin09.npz").values()), cleans, strict=False)
]
blurred = add_noise((tb.Blur(k).blur(x) for x, k in zip(cleans, kernels, strict=True)), 0.01)


def peer(
    function: Callable[..., np.ndarray], setting: float, image: Tensor, k: np.ndarray
) -> Tensor:
    """Channel by channel. The margin reflects and then fades, so that the borders do not ring."""

    def channel(x: np.ndarray) -> np.ndarray:
        padded = np.pad(np.pad(x, 16, "reflect"), MARGIN - 16, "linear_ramp", end_values=x.mean())
        result = function(padded.clip(1e-3), k.astype("f4"), setting)
        return result[MARGIN:-MARGIN, MARGIN:-MARGIN]

    return on_array(lambda x: np.dstack([channel(x[..., c]) for c in range(3)]), image)


def tuned(function: Callable[..., np.ndarray], grid: tuple[float, ...]) -> list[object]:
    scores = {s: score(map(partial(peer, function, s), blurred, kernels), cleans) for s in grid}
    best = max(scores, key=scores.__getitem__)
    assert best not in (grid[0], grid[-1]), "the best setting may lie outside the grid"
    return [f"{function.__name__}, {best}", scores[best]]


table(
    ["Blur and noise 0.01", "dB"],
    [
        ["input", score(blurred, cleans)],
        tuned(restoration.wiener, (0.003, 0.005, 0.008, 0.013, 0.02, 0.03)),
        tuned(restoration.richardson_lucy, (12, 20, 30, 45)),
        ["tb.deblur, σ estimated", score(map(tb.deblur, blurred, kernels), cleans)],
    ],
)

torch.manual_seed(0)
spoiled = [torch.where(torch.rand_like(x) < 0.1, torch.rand_like(x).round(), x) for x in cleans]
steady = tb.RRE(tb.BeltramiDiffusion(30.0, 0.1, 30.0, fidelity=tb.Charbonnier()), tol=1e-3)
median = partial(on_array, partial(ndimage.median_filter, size=(3, 3, 1)))
table(
    ["10 % salt and pepper", "dB"],
    (
        [name, score(map(f, spoiled), cleans)]
        for name, f in {"3×3 median": median, "Charbonnier": steady}.items()
    ),
)
