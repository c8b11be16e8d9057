"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from .banded import pivoted
from .cells import inner, move, project
from .correlation import correlate
from .passes import plan_pass
from .sequences import combine, distance, factor
from .shuffle import interleave, shuffle
from .step2d.channels_last import is_interleaved
from .step2d.plans import plan_robust_step, plan_step, plan_step_backward
from .sweeps import plan_sweep, suits
from .tridiagonal import solve

LEAN = False
"""See `compiler.plan.make_plan`."""

__all__ = [
    "LEAN",
    "combine",
    "correlate",
    "distance",
    "factor",
    "inner",
    "interleave",
    "is_interleaved",
    "move",
    "pivoted",
    "plan_pass",
    "plan_robust_step",
    "plan_step",
    "plan_step_backward",
    "plan_sweep",
    "project",
    "shuffle",
    "solve",
    "suits",
]
