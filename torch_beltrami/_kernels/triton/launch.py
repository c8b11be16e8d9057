"""Launching a kernel on the device of its tensors."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

WIDE_FROM = 2**31 - 2**12
"""Tensors of this many elements need 64-bit offsets; the margin covers a block's overhang."""


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    index = tl.int64 if any(x.numel() >= WIDE_FROM for x in tensors) else tl.int32
    device = tensors[0].device
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise ValueError(
            f"backend='triton' needs CUDA or ROCm tensors, got {device}; use backend='auto'"
        )
    with torch.cuda.device(device if device.type == "cuda" else -1):
        kernel[(programs,)](*args, INDEX=index, **constants)
