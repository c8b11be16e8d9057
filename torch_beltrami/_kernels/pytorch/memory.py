"""Memory for large results on the CPU.

Fresh pages cost more than the arithmetic done in them, and the C library gives large blocks back
to the system. So the latest blocks are remembered, and each is used again once no tensor holds it.
They are PyTorch's own storages, so a result is an ordinary tensor.
"""

import ctypes
import math
import mmap
import sys
from collections.abc import Callable, Sequence
from functools import cache
from itertools import count
from typing import Any

import torch
from torch import Tensor, UntypedStorage
from torch.utils.data import get_worker_info

from . import modes

LARGE_BYTES = 1 << 20
_KEPT_BYTES = 256 << 20
_HUGE_BYTES = 4 << 20
_SLACK = 2  # An inner result may take a block of up to this many times its size.
_PAGE, _LINE = 4096, 64

_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_turns = count()
_blocks: dict[int, tuple[int, UntypedStorage]] = {}
"""Sizes and storages, the oldest first. Each operation on it is atomic, so it needs no lock."""


def allocate(like: Tensor, shape: Sequence[int] | None = None, *, inner: bool = False) -> Tensor:
    """A contiguous tensor without values.

    An `inner` one never reaches the user. Each starts on another cache line of a page, so that the
    many that a kernel walks through side by side do not compete for one set of the cache. It may
    take a block that is larger than it needs, so that fewer blocks serve a whole network.
    """
    size = like.nbytes if shape is None else math.prod(shape) * like.itemsize
    # A DataLoader's worker would move its results to shared memory, which is scarce.
    if size < LARGE_BYTES or not like.is_cpu or (not inner and get_worker_info() is not None):
        if shape is None:
            return torch.empty_like(like, memory_format=torch.contiguous_format)
        return like.new_empty(shape)
    shape = like.shape if shape is None else shape
    size += _PAGE * inner
    block = _claim(size, _SLACK * size if inner else size)
    block = _new_block(size) if block is None else block
    start = inner * (11 * _LINE * next(_turns) % _PAGE) // like.itemsize
    result = like.new_empty(0).set_(block, start, shape, ())
    if size <= _KEPT_BYTES // 4:
        _blocks[id(block)] = block.nbytes(), block
    return result


def copy_of(x: Tensor) -> Tensor:
    """For a tensor that needs no gradient."""
    return allocate(x).copy_(x) if modes.holds_cpu_values(x) else x.clone()


def pooled(function: Callable[..., Tensor], *args: Any, **keywords: Any) -> Tensor:
    """Call a pointwise function of PyTorch's, or `torch.cat`, for a result that no user keeps.

    In inference on the CPU it writes to reused memory, channels last if its largest operand is.
    """
    joins = function is torch.cat
    tensors = args[0] if joins else [x for x in args if isinstance(x, Tensor)]
    if not all(map(modes.is_cpu_inference, tensors)):
        return function(*args, **keywords)
    like = max(tensors, key=Tensor.numel)
    shape = list(like.shape if joins else torch.broadcast_tensors(*tensors)[0].shape)
    if joins:
        shape[args[1]] = sum(x.shape[args[1]] for x in tensors)
    if math.prod(shape) * like.itemsize < LARGE_BYTES:
        return function(*args, **keywords)
    if like.ndim == len(shape) > 3 and like.stride(1) == 1 < like.shape[1]:
        out = allocate(like, (shape[0], *shape[2:], shape[1]), inner=True).movedim(-1, 1)
    else:
        out = allocate(like, shape, inner=True)
    return function(*args, **keywords, out=out)


def _holders(entry: tuple[int, UntypedStorage]) -> tuple[int | None, int]:
    return modes.users(entry[1]), sys.getrefcount(entry[1])


_NOBODY = _holders((0, UntypedStorage(1, device="cpu")))


def _claim(least: int, most: int) -> UntypedStorage | None:
    """Take the smallest free block of such a size out of the list, and of equals the latest."""
    fitting = [x for x in reversed(_blocks.copy().items()) if least <= x[1][0] <= most]
    for key, entry in sorted(fitting, key=lambda x: x[1][0]):
        if _holders(entry) == _NOBODY and _blocks.pop(key, None) is entry:
            block = entry[1] if _holders(entry) == _NOBODY and _NOBODY[0] else None
            # Its last user may have resized it, or shared it with NumPy or another process.
            if block is not None and block.nbytes() == entry[0] and _is_private(block):
                return block
    return None


def _is_private(block: UntypedStorage) -> bool:
    return block.resizable() and not block.is_shared()


def _new_block(size: int) -> UntypedStorage:
    entries = _blocks.copy()
    total = size * (size <= _KEPT_BYTES // 4) + sum(length for length, _ in entries.values())
    for key, (length, old) in entries.items():
        if total > _KEPT_BYTES or not _is_private(old):
            total -= length
            _blocks.pop(key, None)
    block = UntypedStorage(size, device="cpu")
    if _libc is not None and size >= _HUGE_BYTES:  # Huge pages are faster to fill for a first time.
        start = block.data_ptr() + -block.data_ptr() % mmap.PAGESIZE
        span = ctypes.c_void_p(start), ctypes.c_size_t(size - mmap.PAGESIZE)
        _libc.madvise(*span, getattr(mmap, "MADV_HUGEPAGE", 0))
    return block


def zero_like(x: Tensor, dtype: torch.dtype) -> Tensor:
    """One zero with the axes of `x`, never to be written to. Making it shows in a small call."""
    if modes.holds_cpu_values(x):
        return _zero(dtype, x.ndim)
    return x.new_zeros((1,) * x.ndim, dtype=dtype)


@cache
def _zero(dtype: torch.dtype, ndim: int) -> Tensor:
    with torch.inference_mode(False):  # It outlives the caller's mode.
        return torch.zeros((1,) * ndim, dtype=dtype, device="cpu")


def release() -> None:
    """Give back to the system the blocks that are kept here, and those that glibc keeps."""
    _blocks.clear()
    if trim := getattr(_libc, "malloc_trim", None):
        trim(0)
