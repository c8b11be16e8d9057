"""What `tb.denoise` with no argument gains or loses on pictures that are easily taken for noise."""

from collections.abc import Iterator

import numpy as np
import torch
from common import add_noise, load, parser, table, tensor
from skimage import data
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb


def gains(name: str, cleans: list[Tensor], sigma: float) -> list[object]:
    def gain(noisy: Tensor, clean: Tensor) -> float:
        before, after = ((x - clean).square().mean() for x in (noisy, tb.denoise(noisy)))
        return 10 * (before / after).log10().item()

    found = np.array(list(map(gain, add_noise(cleans, sigma), cleans)))
    return [name, len(found), f"{sigma:g}", found.mean(), found.min(), f"{(found < -1).mean():.1%}"]


def crops(side: int, grey: bool) -> list[Tensor]:
    """Four from each photograph at half size. No network has trained on these."""
    names = "astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry"
    photographs = [tensor(getattr(data, name)()) for name in names]
    photographs += load(args.data / "camvid26/rgb") + load(args.data / "polyu100/clean")[::4]
    rng, result = np.random.default_rng(0), []
    for x in photographs:
        x = F.avg_pool2d(x.mean(1, keepdim=True) if grey else x, 2)
        for top, left in rng.integers(np.array(x.shape[2:]) - side + 1, size=(4, 2)):
            result.append(x[..., top : top + side, left : left + side])
    return result


def rows() -> Iterator[list[object]]:
    yield gains("Brodatz's textures", load(args.data / "brodatz56", "L"), 0.04)
    for side, sigma in ((96, 0.01), (16, 0.005), (8, 0.005)):
        for grey in (True, False):
            name = f"{side}×{side} crops, {'grey' if grey else 'colour'}"
            yield gains(name, crops(side, grey), sigma)


args = parser(__doc__, data=True).parse_args()
torch.set_grad_enabled(False)
table(["Pictures", "Count", "Noise", "Mean gain, dB", "Worst", "Lose over 1 dB"], rows())
