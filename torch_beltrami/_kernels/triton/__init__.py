"""GPU kernels for CUDA and ROCm. They run on CPU tensors under `TRITON_INTERPRET=1`."""

from functools import partial

from ..tracing import passes as groups
from .cells import plan_sums
from .check import Check
from .passes import plan_pass
from .sweeps import plan_sweep, suits
from .tridiagonal import plan_solve

KERNELS: dict[str, None] = {}
PLANNERS = {"solve": plan_solve, "cell_sums": plan_sums, "group": partial(groups.plan, plan_pass)}
LEAN = True
"""See `compiler.plan.make_plan`."""
AS_GIVEN = True
"""Whether passes and sweeps take half types and channels-last tensors as they are."""

__all__ = ["AS_GIVEN", "KERNELS", "LEAN", "PLANNERS", "Check", "plan_pass", "plan_sweep", "suits"]
