"""Correlating planes with a small kernel, tap by tap."""

from functools import partial

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..pytorch.memory import allocate
from .arrays import as_array
from .jit import kernel
from .runtime import threads
from .simd import LANES, peek, splat, view

_ROWS = 4  # So many rows of the result share each load.


@kernel
def _correlate(
    source: np.ndarray, taps: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """`taps` has three rows of zeros above and below."""
    (_, height, width), reach = out.shape, len(taps) - (_ROWS - 1)
    groups, k = (height + _ROWS - 1) // _ROWS, view(taps, 0, taps.shape[1], 0)
    for task in range(first, last):
        index, y = task // groups, task % groups * _ROWS
        rows = view(source, (index * source.shape[1] + y) * source.shape[2], source.shape[2], 0)
        result = view(out, (index * height + y) * width, width, 0)
        for x in range(0, width, 2 * LANES):
            count, rest = width - x, width - x - LANES
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(rows, 0.0)
            for i in range(min(reach, source.shape[1] - y)):
                for j in range(taps.shape[1]):
                    a, b = rows[i, x + j, count], rows[i, x + j + LANES, rest]
                    t0 = peek(k, i + 3, j)
                    t1 = peek(k, i + 2, j)
                    t2 = peek(k, i + 1, j)
                    t3 = peek(k, i, j)
                    a0, a1, a2, a3 = a0 + t0 * a, a1 + t1 * a, a2 + t2 * a, a3 + t3 * a
                    b0, b1, b2, b3 = b0 + t0 * b, b1 + t1 * b, b2 + t2 * b, b3 + t3 * b
            sums = (a0, b0), (a1, b1), (a2, b2), (a3, b3)
            for i in range(min(_ROWS, height - y)):
                result[i, x, count], result[i, x + LANES, rest] = sums[i]


def correlate(u: Tensor, taps: Tensor) -> Tensor:
    """Along the last two axes, wherever the kernel lies wholly within them."""
    size = [n - k + 1 for n, k in zip(u.shape[-2:], taps.shape, strict=True)]
    out, padded = allocate(u, (*u.shape[:-2], *size)), pad(taps, (0, 0, _ROWS - 1, _ROWS - 1))
    source, result = (as_array(x).reshape(-1, *x.shape[-2:]) for x in (u, out))
    work = partial(_correlate, source, as_array(padded), result)
    threads.share(work, len(result) * -(-size[0] // _ROWS), threads.thread_count(u.numel()))
    return out
