"""Each equation's step as a formula, from which all back ends get it and its gradients.

A function here takes the arguments of the operator of its name. It returns None for a call that
it does not cover.
"""

from .beltrami import robust_step, step
from .monte import monte_step
from .nonlinear import nonlinear_step
from .propagation import propagate_step

__all__ = ["monte_step", "nonlinear_step", "propagate_step", "robust_step", "step"]
