"""Sharing tasks out among threads, and each thread's scratch memory."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .arrays import aligned
from .team import together

_SAMPLES_PER_THREAD = 1 << 15  # Less work than this is done before another thread wakes.
_KEPT_BYTES = 16 << 20

_Blocks = dict[str, np.ndarray]


class _Memory(threading.local):
    """OpenMP's threads keep nothing between calls, so the caller lends them their memory."""

    def __init__(self) -> None:
        self.own: _Blocks = {}
        self.lent: dict[int, _Blocks] = defaultdict(dict)


_memory = _Memory()


class Stage(NamedTuple):
    """`work(first, last)` does a range of independent tasks, numbered image by image."""

    work: Callable[[int, int], None]
    tasks_per_image: int


def thread_count(samples: int) -> int:
    return max(1, min(torch.get_num_threads(), samples // _SAMPLES_PER_THREAD))


def divides_evenly(tasks: int, threads: int) -> bool:
    return tasks % threads == 0 or tasks >= 8 * threads


def share(work: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """Call `work` on equal ranges of tasks at once."""
    threads = min(threads, tasks)
    if threads <= 1:
        work(0, tasks)
        return
    ranges, lent, done = iter(range(threads)), _memory.lent, []
    errors: list[BaseException] = []

    def take_ranges() -> None:
        own = _memory.own
        try:
            for i in ranges:
                _memory.own = lent[i]
                work(tasks * i // threads, tasks * (i + 1) // threads)
                done.append(i)
        except BaseException as error:
            errors.append(error)
        finally:
            _memory.own = own

    together(take_ranges, threads)
    if len(done) < threads:  # Only a signal can stop a thread outside its `try`.
        raise errors[0] if errors else KeyboardInterrupt


def run(stages: Sequence[Stage], images: int, threads: int) -> None:
    """Run the stages in order. Threads take whole images if that keeps them equally busy."""
    if divides_evenly(images, threads):

        def whole_images(first: int, last: int) -> None:
            for work, tasks in stages:
                work(first * tasks, last * tasks)

        share(whole_images, images, threads)
    else:
        for work, tasks in stages:
            share(work, images * tasks, threads)


def scratch(size: int, dtype: np.dtype) -> np.ndarray:
    """Aligned memory, valid until this thread next asks for some.

    Small blocks are kept, because fresh pages cost more than the arithmetic done in them.
    """
    wanted = size * dtype.itemsize
    block = _memory.own.get("block")
    if block is None or block.size < wanted:
        block = aligned(wanted, np.dtype(np.uint8))
        if wanted <= _KEPT_BYTES:
            _memory.own["block"] = block
    return block[:wanted].view(dtype)
