"""The least Δt at which `douglas` grows under a fixed guide, from 300 steps on random data."""

from collections.abc import Iterator

import torch
from common import parser, table, tensor
from skimage import data
from torch import Tensor

import torch_beltrami as tb

BETAS = (3.0, 10.0, 30.0, 100.0)


def first_unstable(guide: Tensor, beta: float) -> str:
    for dt in (0.5, 1, 2, 4, 8, 10, 13, 16, 20, 30, 50, 100, 300):
        layer = tb.BeltramiDiffusion(beta, dt=dt, steps=300, ndim=guide.ndim - 2, learn=())
        if not layer(torch.randn_like(guide[:, :1]), guide=guide).abs().max() < 10:
            return f"{dt:g}"
    return "none"


def rows() -> Iterator[list[object]]:
    torch.manual_seed(0)
    smooth = torch.nn.functional.interpolate(torch.rand(1, 1, 6, 6, 6), 28, mode="trilinear")
    guides = {
        "A face": tensor(data.astronaut()[:192, 128:320]),
        "A cup": tensor(data.coffee()[100:292, 200:392]),
    }
    guides |= {"A smooth volume": smooth, "A volume of zeros and ones": smooth.round()}
    return (
        [name, *(first_unstable(guide, beta) for beta in BETAS)] for name, guide in guides.items()
    )


parser(__doc__).parse_args()
table(["Guide", *(f"β={beta:g}" for beta in BETAS)], rows())
