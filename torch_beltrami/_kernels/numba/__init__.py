"""CPU kernels. Importing this package imports Numba, so it is loaded on first use."""

from . import banded, cells, correlation, histograms, sequences, shuffle, tridiagonal
from .contrast import plan_differences
from .passes import plan_pass
from .step2d.channels_last import is_interleaved
from .step2d.plans import plan_step, plan_step_backward
from .sweeps import plan_sweep, suits

KERNELS = {
    "solve": tridiagonal.solve,
    "pivoted": banded.pivoted,
    "correlate": correlation.correlate,
    "count": histograms.count,
    "look_up": histograms.look_up,
    "shuffle": shuffle.shuffle,
}
PLANNERS = {
    "beltrami_step": plan_step,
    "beltrami_step_backward": plan_step_backward,
    "difference_norms": plan_differences,
    "inner": cells.plan_inner,
    "move": cells.plan_move,
    "pull": cells.plan_pull,
    "combine": sequences.plan_combine,
    "products": sequences.plan_products,
}
"""Each makes a hand-written kernel for given shapes, or returns None to leave it to the formula."""
AS_GIVEN = LEAN = False
"""See the same names in `triton`."""

__all__ = [
    "AS_GIVEN",
    "KERNELS",
    "LEAN",
    "PLANNERS",
    "is_interleaved",
    "plan_pass",
    "plan_sweep",
    "suits",
]
