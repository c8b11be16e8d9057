"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from .monte import monte_steps
from .step import step, step_backward
from .tridiagonal import solve
from .volume import volume_step

__all__ = ["monte_steps", "solve", "step", "step_backward", "volume_step"]
