"""Where large intermediate results may go, as the `out` of PyTorch's operations.

Each function gives None, which is the usual way, unless the call is plain inference on the CPU.
There, fresh pages for every result would take a third of a network's time.
"""

import ctypes
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from . import choose, load, modes


def is_plain(x: Tensor) -> bool:
    single = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return single and not torch.is_grad_enabled() and modes.holds_cpu_values(x)


def over(x: Tensor) -> Tensor | None:
    """`x` itself, which nothing needs afterwards."""
    return x if is_plain(x) else None


def spare(like: Tensor, shape: Sequence[int]) -> Tensor | None:
    """Contiguous memory that the kernels have kept."""
    if not is_plain(like) or choose("auto", like.device) != "numba":
        return None
    return load("numba").allocate(like, tuple(shape))


def spare_channels_last(like: Tensor) -> Tensor | None:
    block = spare(like, (like.shape[0], *like.shape[2:], like.shape[1]))
    return None if block is None else block.movedim(-1, 1)


def release(device: torch.device) -> None:
    """Give back to the system what the kernels have kept, and what glibc has."""
    if device.type == "cpu" and choose("auto", device) == "numba":
        load("numba").forget()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
