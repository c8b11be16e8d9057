"""Blind denoising of a simulated MR volume beside BM4D, which is told σ; and a large volume."""

from collections.abc import Iterator
from functools import partial

import bm4d
import numpy as np
from common import in_new_process, parser, table, timed

import torch_beltrami as tb

LARGE = """
import numpy as np, torch_beltrami as tb
rng = np.random.default_rng(0)
ramp = np.arange(512, dtype="u2") // 64 * 100
volume = np.stack([ramp + rng.normal(1000, 50, (512, 512)).astype("u2") for _ in range({depth})])
start = time.perf_counter()
tb.denoise(volume, ndim=3)
print(time.perf_counter() - start, peak() / 1e9)
"""


def rows() -> Iterator[list[object]]:
    whole = np.load(args.data / "brainweb.npz")["t1"]
    clean = (whole[50:130, 60:140, 50:130] / whole.max()).astype("f4")
    tb.denoise(clean[:20, :20, :20] + np.random.default_rng(0).normal(0, 0.1, (20, 20, 20)), ndim=3)
    for sigma in (0.05, 0.11):
        noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape).astype("f4")
        filters = {
            "Slice by slice": partial(tb.denoise, noisy, channel_axis=None),
            "`ndim=3`": partial(tb.denoise, noisy, ndim=3),
        }
        filters |= {} if args.no_peer else {"`bm4d`": partial(bm4d.bm4d, noisy, sigma)}
        for name, function in filters.items():
            result, seconds = timed(function)
            yield [
                name,
                sigma,
                float(-10 * np.log10(np.mean((result.clip(0, 1) - clean) ** 2))),
                seconds,
            ]


options = parser(__doc__, data=True)
options.add_argument("--no-peer", action="store_true")
args = options.parse_args()
table(["Filter", "σ", "dB", "Seconds"], rows())
for depth in () if args.no_peer else (30, 300):
    seconds, memory = in_new_process(LARGE.format(depth=depth))
    print(f"512×512×{depth}, 16 bits: {seconds:.1f} s, and the process {memory:.2f} GB")
