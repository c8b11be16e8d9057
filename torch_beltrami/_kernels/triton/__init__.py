"""GPU kernels for CUDA and ROCm. They run on CPU tensors under `TRITON_INTERPRET=1`."""

from .fused import step, step_backward
from .tridiagonal import solve

__all__ = ["solve", "step", "step_backward"]
