"""Tensors as the arrays that kernels take, and memory for their results.

Fresh pages cost more than the arithmetic done in them, and the C library gives large blocks back
to the system. So the latest of those are kept for the next result of their size.
"""

import math
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np
import torch
from torch import Tensor

_LARGE_BYTES = 1 << 20
_KEPT_BYTES = 256 << 20
_PAGE, _LINE = 4096, 64

_turns = count()
_spare: deque[np.ndarray] = deque()  # Its operations are atomic, so threads need no lock.


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def aligned(size: int, dtype: np.dtype, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Samples that start on a cache line."""
    block = make(size * dtype.itemsize + _LINE, np.uint8)
    return block[-block.ctypes.data % _LINE :][: size * dtype.itemsize].view(dtype)


def _keep(block: np.ndarray) -> None:
    if block.size <= _KEPT_BYTES // 4:
        _spare.append(block)
    with suppress(IndexError):
        while sum(x.size for x in _spare.copy()) > _KEPT_BYTES:
            _spare.popleft()


def forget() -> None:
    _spare.clear()


def _take(size: int) -> np.ndarray:
    """NumPy asks for huge pages, which are faster to fill for a first time."""
    with suppress(IndexError):
        for _ in range(len(_spare)):
            if (block := _spare.pop()).size == size:
                return block
            _spare.appendleft(block)
    return np.empty(size, np.uint8)


def allocate(like: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """A contiguous tensor.

    Each large one starts on another cache line of a page, so that the many that a kernel walks
    through side by side do not compete for one set of the cache.
    """
    shape = tuple(like.shape) if shape is None else shape
    size = math.prod(shape) * like.itemsize
    if size < _LARGE_BYTES:
        return like.new_empty(shape)
    block = _take(size + _PAGE)
    start = (11 * _LINE * next(_turns) - block.ctypes.data) % _PAGE
    kind = "c" if like.is_complex() else "f"
    array = block[start : start + size].view(f"{kind}{like.itemsize}").reshape(shape)
    weakref.finalize(array, _keep, block).atexit = False  # The tensor's storage holds `array`.
    return torch.from_numpy(array)
