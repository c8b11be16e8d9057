"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from .banded import banded
from .fused import step, step_backward
from .monte import monte_step
from .tridiagonal import solve

__all__ = ["banded", "monte_step", "solve", "step", "step_backward"]
