"""Each equation's step as a formula, from which all back ends get it and its gradients."""

from collections.abc import Callable

from ..compiler.runner import Call
from . import beltrami, conduction, contrast, monte, nonlinear, propagation, sequences

FORMULAS: dict[str, Callable[..., Call | None]] = {
    "step": beltrami.step,
    "robust_step": beltrami.robust_step,
    "masked_step": beltrami.masked_step,
    "nonlinear_step": nonlinear.nonlinear_step,
    "masked_nonlinear_step": nonlinear.masked_nonlinear_step,
    "monte_step": monte.monte_step,
    "propagate_step": propagation.propagate_step,
    "masked_propagate_step": propagation.masked_propagate_step,
    "conduct": conduction.conduct,
    "relax": conduction.relax,
    "edge_weights": conduction.edge_weights,
    "differences": contrast.differences,
    "nearby_differences": contrast.nearby_differences,
    "products": sequences.products,
    "combine": sequences.combine,
}
"""Each takes the arguments of the operator of its name, and gives None if it cannot serve them."""
