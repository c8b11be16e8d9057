"""Tensors as the arrays that kernels take, and memory for their results.

Fresh pages cost more than the arithmetic done in them, and the C library gives large blocks back
to the system. So the latest of those are kept for the next result of their size.
"""

import math
import weakref
from collections import deque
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


def aligned(size: int, dtype: np.dtype, boundary: int = _LINE) -> np.ndarray:
    """NumPy asks for huge pages, which are faster to fill for a first time."""
    block = np.empty(size * dtype.itemsize + boundary, np.uint8)
    return block[-block.ctypes.data % boundary :][: size * dtype.itemsize].view(dtype)


def _keep(block: np.ndarray) -> None:
    if block.size <= _KEPT_BYTES // 4:
        _spare.append(block)
    with suppress(IndexError):
        while sum(x.size for x in _spare.copy()) > _KEPT_BYTES:
            _spare.popleft()


def forget() -> None:
    _spare.clear()


def _take(size: int) -> np.ndarray:
    with suppress(IndexError):
        for _ in range(len(_spare)):
            if (block := _spare.pop()).size == size:
                return block
            _spare.appendleft(block)
    return aligned(size, np.dtype(np.uint8), _PAGE)


def temporary(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A contiguous array, of which no view may outlive it.

    Each large one starts on another cache line of a page, so that the many that a kernel walks
    through side by side do not compete for one set of the cache.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE_BYTES:
        return np.empty(shape, dtype)
    block = _take(size + _PAGE)
    array = np.ndarray(shape, dtype, block, 11 * _LINE * next(_turns) % _PAGE)
    weakref.finalize(array, _keep, block).atexit = False
    return array


def allocate(like: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """A contiguous tensor. Its storage holds a `temporary`, if it is large."""
    shape = tuple(like.shape) if shape is None else shape
    if math.prod(shape) * like.itemsize < _LARGE_BYTES:
        return like.new_empty(shape)
    kind = "c" if like.is_complex() else "f"
    return torch.from_numpy(temporary(shape, np.dtype(f"{kind}{like.itemsize}")))
