"""A thread pool that survives `fork`, and each thread's scratch memory.

Numba's own `parallel=True` is not used: on GNU OpenMP it kills forked workers, and its
fallback is not thread-safe.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
import torch

_SAMPLES_PER_THREAD = 1 << 15  # Less work than this is done before another thread wakes.
_KEPT_BYTES = 16 << 20
_ALIGNMENT = 64

_pool: ThreadPoolExecutor
_local = threading.local()


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torch-beltrami")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


class Stage(NamedTuple):
    """`work(first, last)` does a range of independent tasks, numbered image by image."""

    work: Callable[[int, int], None]
    tasks_per_image: int


def thread_count(samples: int) -> int:
    return max(1, min(torch.get_num_threads(), samples // _SAMPLES_PER_THREAD))


def share(work: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """Call `work` on equal ranges of tasks at once, the first in this thread."""
    threads = min(threads, tasks)
    if threads <= 1:
        return work(0, tasks)
    cuts = [tasks * i // threads for i in range(threads + 1)]
    futures = [_pool.submit(work, *cuts[i : i + 2]) for i in range(1, threads)]
    try:
        work(0, cuts[1])
    finally:
        wait(futures)
    for future in futures:
        future.result()


def run(stages: Sequence[Stage], images: int, threads: int) -> None:
    """Run the stages in order. Threads take whole images if that keeps them equally busy."""
    if images % threads == 0 or images >= 8 * threads:

        def whole_images(first: int, last: int) -> None:
            for work, tasks in stages:
                work(first * tasks, last * tasks)

        share(whole_images, images, threads)
    else:
        for work, tasks in stages:
            share(work, images * tasks, threads)


def scratch(size: int, dtype: np.dtype, slot: str = "kernel") -> np.ndarray:
    """Aligned memory, valid until this thread next asks for the same slot.

    Small blocks are kept, because fresh pages cost more than the arithmetic done in them.
    """
    wanted = size * dtype.itemsize
    block = getattr(_local, slot, None)
    if block is None or block.size < wanted:
        block = np.empty(wanted + _ALIGNMENT, np.uint8)
        block = block[-block.ctypes.data % _ALIGNMENT :]
        if wanted <= _KEPT_BYTES:
            setattr(_local, slot, block)
    return block[:wanted].view(dtype)
