"""From channels last to planes of twice the size, as the networks need it."""

from functools import partial

import numpy as np
from torch import Tensor

from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import kernel
from .runtime import threads


@kernel
def _shuffle(source: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    _, height, width, _ = source.shape
    for task in range(first, last):
        n, y = task // height, task % height
        for m in range(out.shape[1]):
            for x in range(width):
                for i in range(4):
                    out[n, m, y, i >> 1, x, i & 1] = source[n, y, x, 4 * m + i]


def shuffle(maps: Tensor) -> Tensor:
    """(N, 4C, H, W) to (N, C, 2H, 2W)."""
    if maps.ndim != 4:
        return NotImplemented
    n, channels, height, width = maps.shape
    out = allocate(maps, (n, channels // 4, 2 * height, 2 * width))
    blocks = as_array(out).reshape(n, -1, height, 2, width, 2)
    work = partial(_shuffle, as_array(maps.movedim(1, -1)), blocks)
    threads.share(work, n * height, threads.thread_count(maps.numel()))
    return out
