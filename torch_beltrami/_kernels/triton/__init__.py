"""GPU kernels for CUDA and ROCm. They run on CPU tensors under `TRITON_INTERPRET=1`."""

from .launch import allocate
from .passes import run_pass
from .tridiagonal import run_sweep, solve, suits

__all__ = ["allocate", "run_pass", "run_sweep", "solve", "suits"]
