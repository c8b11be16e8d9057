"""Each equation's step as a formula, from which all back ends get it and its gradients.

A function here takes the arguments of the operator of its name. It returns None for a call that
it does not cover.
"""

from .beltrami import masked_step, robust_step, step
from .conduction import conduct, edge_weights, relax
from .contrast import differences, nearby_differences
from .monte import monte_step
from .nonlinear import masked_nonlinear_step, nonlinear_step
from .propagation import masked_propagate_step, propagate_step

__all__ = [
    "conduct",
    "differences",
    "edge_weights",
    "masked_nonlinear_step",
    "masked_propagate_step",
    "masked_step",
    "monte_step",
    "nearby_differences",
    "nonlinear_step",
    "propagate_step",
    "relax",
    "robust_step",
    "step",
]
