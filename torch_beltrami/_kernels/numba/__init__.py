"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from .arrays import allocate, forget
from .banded import pivoted
from .correlation import correlate
from .fused import robust_step, step, step_backward
from .passes import run_pass
from .sequences import combine, distance, factor
from .shuffle import shuffle
from .sweeps import run_sweep, suits
from .tridiagonal import solve

__all__ = [
    "allocate",
    "combine",
    "correlate",
    "distance",
    "factor",
    "forget",
    "pivoted",
    "robust_step",
    "run_pass",
    "run_sweep",
    "shuffle",
    "solve",
    "step",
    "step_backward",
    "suits",
]
