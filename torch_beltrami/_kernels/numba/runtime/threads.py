"""Sharing tasks out among threads, and each thread's scratch memory."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Addresses, addresses, aligned
from ..jit import compiled_for
from .team import ALONE, native, together

_SAMPLES_PER_THREAD = 1 << 15  # Less work than this is done before another thread wakes.
_KEPT_BYTES = 16 << 20

_LINE = 16  # Samples. No two threads write to one cache line of the scratch memory.

Launch = Callable[[Addresses], None]
_Blocks = dict[np.dtype, np.ndarray]


class _Memory(threading.local):
    """OpenMP's threads keep nothing between calls, so the caller lends them their memory."""

    def __init__(self) -> None:
        self.own: _Blocks = {}
        self.lent: dict[int, _Blocks] = defaultdict(dict)


_memory = _Memory()


class Stage(NamedTuple):
    """A `parallel` kernel of `(addresses, *settings, scratch, first, last)`.

    Its tasks are independent, and are numbered image by image.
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


def launcher(stage: Stage, tensors: int, dtype: np.dtype, images: int, threads: int) -> Launch:
    """Runs a stage on that many tensors, with an equal range of its tasks for each thread."""
    tasks, size = images * stage.tasks_per_image, -(-stage.scratch // _LINE) * _LINE
    ranges, settings = max(1, min(threads, tasks)), stage.settings
    examples = ((0,) * tensors, *settings), np.empty(0, dtype), (0,) * 7
    kernel = compiled_for(stage.kernel, *examples)

    def launch(addresses: Addresses) -> None:
        args = addresses, *settings
        if (team := native(ranges)) is not None:
            kernel(args, scratch(size, dtype, ranges), (size, 0, tasks, ranges, *team))
        else:
            share(
                lambda *span: kernel(args, scratch(size, dtype), (size, *span, 1, *ALONE)),
                tasks,
                ranges,
            )

    return launch


def on_tensors(stage: Stage, tensors: int, like: Tensor) -> Callable[..., None]:
    """A `launcher` for all tasks of a stage, whose inputs may have gaps."""
    dtype, threads = np.dtype(f"f{like.itemsize}"), thread_count(like.numel())
    launch = launcher(stage, tensors, dtype, 1, threads)

    def start(*given: Tensor) -> None:
        kept = [x.contiguous() for x in given]
        launch(addresses(kept))

    return start


def in_order(
    stages: Sequence[Stage], tensors: int, dtype: np.dtype, images: int, threads: int
) -> Launch:
    launches = [launcher(stage, tensors, dtype, images, threads) for stage in stages]

    def run(addresses: Addresses) -> None:
        for launch in launches:
            launch(addresses)

    return run


def scratch(size: int, dtype: np.dtype, threads: int = 1) -> np.ndarray:
    """At least that many aligned samples for each thread, valid until this one next asks.

    Small blocks are kept, because fresh pages cost more than the arithmetic done in them.
    """
    own = _memory.own
    if (block := own.get(dtype)) is None or len(block) < size * threads:
        block = aligned(size * threads, dtype)
        if block.nbytes <= _KEPT_BYTES * threads:
            own[dtype] = block
    return block
