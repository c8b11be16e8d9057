"""Sharing tasks out among threads, and each thread's scratch memory."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..arrays import Addresses, aligned
from ..jit import compiled_for
from .team import together

_SAMPLES_PER_THREAD = 1 << 15  # Less work than this is done before another thread wakes.
_KEPT_BYTES = 16 << 20

_Blocks = dict[np.dtype, np.ndarray]


class _Memory(threading.local):
    """OpenMP's threads keep nothing between calls, so the caller lends them their memory."""

    def __init__(self) -> None:
        self.own: _Blocks = {}
        self.lent: dict[int, _Blocks] = defaultdict(dict)


_memory = _Memory()


class Stage(NamedTuple):
    """`kernel(addresses, *settings, scratch, first, last)` does a range of independent tasks.

    They are numbered image by image.
    """

    kernel: Callable[..., None]
    settings: tuple[Any, ...]
    scratch: int
    """In samples."""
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
    ranges, lent = iter(range(threads)), _memory.lent
    errors: list[BaseException] = []

    def take_ranges() -> None:
        own = _memory.own
        try:
            for i in ranges:
                _memory.own = lent[i]
                work(tasks * i // threads, tasks * (i + 1) // threads)
        except BaseException as error:
            errors.append(error)
        finally:
            _memory.own = own

    together(take_ranges, threads)
    if errors:  # An interrupt comes before any other.
        raise max(errors, key=lambda error: not isinstance(error, Exception))


def in_order(
    stages: Sequence[Stage], tensors: int, dtype: np.dtype, images: int, threads: int
) -> Callable[[Addresses], None]:
    """Runs the stages on that many tensors. Threads take whole images if that keeps all busy."""
    places, memory, most = (0,) * tensors, np.empty(0, dtype), max(x.scratch for x in stages)
    ready = [
        x._replace(kernel=compiled_for(x.kernel, places, *x.settings, memory, 0, 0)) for x in stages
    ]

    def whole_images(addresses: Addresses, first: int = 0, last: int = images) -> None:
        memory = scratch(most, dtype)
        for kernel, settings, _, tasks in ready:
            kernel(addresses, *settings, memory, first * tasks, last * tasks)

    def part(stage: Stage, addresses: Addresses, first: int, last: int) -> None:
        stage.kernel(addresses, *stage.settings, scratch(stage.scratch, dtype), first, last)

    def run(addresses: Addresses) -> None:
        if divides_evenly(images, threads):
            share(partial(whole_images, addresses), images, threads)
        else:
            for stage in ready:
                share(partial(part, stage, addresses), images * stage.tasks_per_image, threads)

    return whole_images if threads == 1 else run


def scratch(size: int, dtype: np.dtype) -> np.ndarray:
    """At least that many aligned samples, valid until this thread next asks for some.

    Small blocks are kept, because fresh pages cost more than the arithmetic done in them.
    """
    own = _memory.own
    if (block := own.get(dtype)) is None or len(block) < size:
        block = aligned(size, dtype)
        if block.nbytes <= _KEPT_BYTES:
            own[dtype] = block
    return block
