"""Impulse noise on CBSD68, against a median filter."""

from functools import partial

import torch
from common import load, on_array, parser, score, table
from scipy import ndimage

import torch_beltrami as tb

args = parser(__doc__, data=True).parse_args()
torch.set_grad_enabled(False)
cleans = load(args.data / "cbsd68")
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
