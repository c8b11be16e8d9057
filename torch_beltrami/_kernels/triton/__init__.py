"""GPU kernels for CUDA and ROCm. They run on CPU tensors under `TRITON_INTERPRET=1`."""

from .check import Check
from .passes import plan_pass
from .sweeps import plan_sweep, suits
from .tridiagonal import solve

KERNELS = {"solve": solve}
PLANNERS: dict[str, None] = {}
LEAN = True
"""See `compiler.plan.make_plan`."""

__all__ = ["KERNELS", "LEAN", "PLANNERS", "Check", "plan_pass", "plan_sweep", "suits"]
