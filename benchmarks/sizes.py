"""One Beltrami step at the sizes that networks use, beside OpenCV and a depthwise convolution.

On a processor with AVX-512, `--avx2` holds this package and its peers to AVX2.
"""

import os
import sys

if "--avx2" in sys.argv:  # The libraries read these when they are imported.
    os.environ |= {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "OPENCV_CPU_DISABLE": "AVX512-SKX,AVX512F",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "ATEN_CPU_CAPABILITY": "avx2",
    }

from collections.abc import Iterator
from functools import partial

import cv2
import torch
from common import parser, race, table
from torch import nn

import torch_beltrami as tb


def pictures() -> Iterator[list[object]]:
    layer, count = tb.BeltramiDiffusion(steps=1), torch.get_num_threads()
    for size, repeats in (((224, 224), 800), ((480, 640), 200), ((1024, 1024), 80)):
        u = torch.rand(1, 3, *size)
        pixels = u[0].mul(255).byte().permute(1, 2, 0).contiguous().numpy()

        def step(threads: int, u: torch.Tensor = u) -> None:
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
            layer(u)

        peer = partial(cv2.ximgproc.anisotropicDiffusion, pixels, 0.1, 0.1, 1)
        runners = {"one": partial(step, 1), "all": partial(step, count), "peer": peer}
        one, ours, theirs = race(runners, repeats).values()
        yield [f"3×{size[0]}×{size[1]}", ours, ours / theirs, one / ours]


def features() -> Iterator[list[object]]:
    layer = tb.BeltramiDiffusion(steps=1, normalize=True)
    for images, channels, side in ((32, 128, 28), (32, 256, 14), (32, 512, 7), (4096, 3, 7)):
        row: list[object] = [f"{images}×{channels}×{side}²"]
        for order in (torch.contiguous_format, torch.channels_last):
            u = torch.randn(images, channels, side, side).contiguous(memory_format=order)
            peer = nn.Conv2d(channels, channels, 7, padding=3, groups=channels)
            runners = {"ours": partial(layer, u), "peer": partial(peer.to(memory_format=order), u)}
            ours, theirs = race(runners, 80).values()
            row += [ours, ours / theirs]
        yield row


TABLES = {
    "pictures": (["A step", "ms", "× OpenCV", "Gain from the other threads"], pictures),
    "features": (
        ["`normalize=True`", "ms", "× depthwise", "Channels last, ms", "× depthwise"],
        features,
    ),
}
options = parser(__doc__)
options.add_argument("--avx2", action="store_true")
options.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
args = options.parse_args()
torch.set_grad_enabled(False)
cv2.setNumThreads(torch.get_num_threads())
for header, rows in map(TABLES.get, args.only):
    table(header, rows())
