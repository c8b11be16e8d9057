"""Launching a kernel on the device of its tensors."""

import os
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

if not hasattr(tl, "tuple"):
    raise ImportError(f"they need Triton 3.3 or later, and this is {triton.__version__}")

WIDE_FROM = 2**31 - 2**12
"""Tensors of this many elements need 64-bit offsets; the margin covers a block's overhang."""


def kernel(function: Any, sizes: Sequence[str]) -> Any:
    """An entry point that is compiled once for all values of the arguments named in `sizes`."""
    return triton.jit(function, do_not_specialize=list(sizes))


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    index = tl.int64 if any(x.numel() >= WIDE_FROM for x in tensors) else tl.int32
    device = tensors[0].device
    if device.type != "cuda" and not _interpreting():
        raise ValueError(
            f"backend='triton' needs CUDA or ROCm tensors, got {device}; use backend='auto'"
        )
    with torch.cuda.device(device if device.type == "cuda" else -1):
        _start(kernel, programs, args, {"INDEX": index, **constants})


def _start(kernel: Any, programs: int, args: tuple[Any, ...], constants: dict[str, Any]) -> None:
    kernel[(programs,)](*args, **constants)


def _interpreting() -> bool:
    if hasattr(triton, "knobs"):
        return bool(triton.knobs.runtime.interpret)
    return os.environ.get("TRITON_INTERPRET") == "1"


def allocate(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    return like.new_empty(shape)
