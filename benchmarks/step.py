"""One Beltrami step against OpenCV, a copy and a larger image; and the first call of a process."""

import os
import tempfile
from functools import partial

import cv2
import torch
from common import in_new_process, parser, race, table, timed

import torch_beltrami as tb

FIRST_SCRIPT = """
import torch_beltrami as tb
tb.BeltramiDiffusion(steps=1)(torch.rand(3, 1024, 1024)).sum().backward()
"""

parser(__doc__).parse_args()
cv2.setNumThreads(torch.get_num_threads())
u, large = torch.rand(3, 1024, 1024), torch.rand(3, 3238, 3238)
pixels, spare = u.mul(255).byte().permute(1, 2, 0).contiguous().numpy(), torch.empty_like(u)
step = partial(tb.functional.beltrami_step, beta=30.0, dt=1.0)
times = race(
    {
        "OpenCV": lambda: cv2.ximgproc.anisotropicDiffusion(pixels, 0.1, 0.1, 1),
        "copy": lambda: spare.copy_(u),
        **{
            scheme: partial(step, u, scheme=scheme)
            for scheme in ("douglas", "lod", "aos", "implicit")
        },
        "douglas, λ > 0": partial(step, u, u.clone(), lam=0.1),
        "lod, λ > 0": partial(step, u, u.clone(), lam=0.1, scheme="lod"),
        "douglas, 10× the pixels": partial(step, large),
    }
)
table(
    [f"{torch.get_num_threads()} threads", "ms", "× OpenCV", "× copy", "× douglas"],
    (
        [name, t, *(t / times[k] for k in ("OpenCV", "copy", "douglas"))]
        for name, t in times.items()
    ),
)
maps = torch.rand(32, 256, 14, 14)
lod, douglas = race({x: partial(step, maps, scheme=x) for x in ("lod", "douglas")}).values()
print(f"\nOn 32×256×14×14, lod takes {lod / douglas:.2f} times as long as douglas.")
with tempfile.TemporaryDirectory() as cache:
    env = {**os.environ, "NUMBA_CACHE_DIR": cache}
    first, second = (timed(partial(in_new_process, FIRST_SCRIPT, env))[1] for _ in range(2))
print(f"\nA first script takes {first:.1f} s, or {first / second:.1f}× its second run.")
