"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from .fused import step, step_backward
from .monte import monte_steps
from .tridiagonal import solve
from .volume import volume_step

__all__ = ["monte_steps", "solve", "step", "step_backward", "volume_step"]
