"""What `tb.denoise` with no argument gains or loses on pictures that are easily taken for noise.

The first table turns off each automatic treatment in turn, and gives what that treatment gains.
Its harm is by how much a picture ends below both its input and the result without it.
"""

import warnings
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
import torch
import tricky
from common import add_noise, load, parser, table, tensor
from skimage import data
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb
from torch_beltrami._restore.channels import by_count, separately

# For each treatment, the function that applies it, and what stands in for it to turn it off.
TREATMENTS = {
    "Alpha": ("alpha.has_alpha", lambda *_: False),
    "Repeated pixels": ("denoising.encodings.Repeats.find", lambda *_: None),
    "Mosaic": ("denoising.encodings.Mosaic.find", lambda *_: None),
    "Smeared noise": ("noise.smear.Smear.find", lambda *_: None),
    "Shared noise": ("noise.shared.Shared.find", lambda *_: None),
    "Stuck pixels": ("defects._find_outliers", lambda *_, **__: None),
    "Light sources": ("defects._find_light_sources", lambda *_: None),
    "Flat areas": ("denoising.choice.find_flat", lambda x: torch.zeros_like(x[0], dtype=bool)),
    "Unrelated colours": ("channels.by_content", by_count),
    "Principal components": ("channels.by_likeness", lambda x, _: separately(x)),
    "Less where detail covers": ("noise.maps.confidence", lambda x, *_: x.total[:, :1] * 0 + 1),
    "Repeating patterns": ("denoising.patterns.spare", lambda _, result: result),
    "Keeping the sum": ("denoising.flux.restore", lambda _, result, *__: result),
    "The faster network": ("noise.maps._EVEN", 0),
}


def decibels(x: np.ndarray, clean: np.ndarray) -> float:
    """At most 50, since an error below one level in 255 harms nobody."""
    return -10 * np.log10(max(np.mean((x - clean) ** 2), 1e-5))


def scores(cases: list[tricky.Case]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = (tb.denoise(noisy, channel_axis=0, progress=False) for _, _, noisy in cases)
        return np.array([decibels(x, case[1]) for x, case in zip(results, cases, strict=True)])


def treatments() -> Iterator[list[object]]:
    cases = [*tricky.innocent(args.data), *tricky.spoiled(args.data)]
    on, untouched = scores(cases), np.array([decibels(x, clean) for _, clean, x in cases])

    def row(name: str, off: np.ndarray) -> list[object]:
        gain, changed = on - off, np.abs(on - off) > 0.01
        harm = (np.minimum(off, untouched) - on).clip(0)
        figures = gain.sum() / max(changed.sum(), 1), gain.max(), gain.min(), harm.max()
        return [name, changed.sum(), *figures, cases[harm.argmax()][0] * bool(harm.max() > 0.05)]

    for name, (function, instead) in TREATMENTS.items():
        with patch(f"torch_beltrami._restore.{function}", instead):
            yield row(name, scores(cases))
    yield row("All of `denoise`", untouched)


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


if __name__ == "__main__":
    args = parser(__doc__, data=True).parse_args()
    torch.set_grad_enabled(False)
    header = ["Pictures changed", "Mean gain, dB", "Best", "Worst", "Greatest harm"]
    table(["Treatment", *header, "To the picture"], treatments())
    table(["Pictures", "Count", "Noise", "Mean gain, dB", "Worst", "Lose over 1 dB"], rows())
