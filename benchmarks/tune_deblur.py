"""Search β and λ for the paper's flow at several noise levels, on crops of the training images."""

import numpy as np
import torch
from common import add_noise, load, parser, score, table

import torch_beltrami as tb
from torch_beltrami._restore.deblurring.flow import settings_for

args = parser(__doc__, data=True).parse_args()
kernels = list(np.load(args.data / "levin09.npz").values())
cleans = [x[..., 80:240, 80:240] for x in load(args.data / "bsds400")[::50]]
FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0)


def mean_psnr(images: list[torch.Tensor], beta: float, lam: float) -> float:
    options = {"beta": beta, "lam": lam, "data_range": 1}
    return score((tb.deblur(x, k, **options) for x, k in zip(images, kernels, strict=True)), cleans)


for sigma in (0.0025, 0.01, 0.04):
    blurred = add_noise((tb.Blur(k).blur(x) for x, k in zip(cleans, kernels, strict=True)), sigma)
    beta, lam = settings_for(sigma)
    # Along edges the flow is near total variation, whose strength is set by the product βλ.
    table(
        [f"σ={sigma}: β", *(f"βλ={beta * lam * f:.0f}" for f in FACTORS)],
        (
            [beta * b, *(mean_psnr(blurred, beta * b, lam * f / b) for f in FACTORS)]
            for b in (0.5, 1, 2)
        ),
    )
