"""The operators that earlier releases wrote into exported programs, as calls of today's."""

from functools import partial
from typing import Any

import torch

_STEP = "Tensor u, Tensor? target, Tensor? guide, Tensor beta, Tensor lam, Tensor dt"
_METHOD = "str scheme, str stencil, float[] spacing"
_NONLINEAR = "Tensor u, Tensor? guide, Tensor contrast, Tensor dt, Tensor? at_edges"
_DIFFUSIVITY = "str scheme, str diffusivity, float presmooth, int[] radii, float[] spacing"
_SPREAD, _POWER = "Tensor u, Tensor? guide, Tensor beta, Tensor dt", "int power, float[] spacing"
_WEIGHTS = "Tensor u, Tensor across, Tensor? down, Tensor? through"
_MONTE = "Tensor u, Tensor noisy, Tensor eta, str model, float[] constants, float[] spacing"
_EDGES = "Tensor inside, Tensor guide, Tensor? hint, Tensor beta, int axis, float tiny"
_PROBLEM = "Tensor rhs, Tensor weights, Tensor pull, Tensor dt, Tensor? mask, bool exact, int steps"

_FORMER = {
    "step": ("beltrami_step", f"{_STEP}, {_METHOD}"),
    "robust_step": ("beltrami_step", f"{_STEP}, {_METHOD}, float eps"),
    "masked_step": ("beltrami_step", f"{_STEP}, Tensor mask, {_METHOD}, float eps"),
    "nonlinear_step": ("perona_malik_step", f"{_NONLINEAR}, {_DIFFUSIVITY}"),
    "masked_nonlinear_step": ("perona_malik_step", f"{_NONLINEAR}, Tensor mask, {_DIFFUSIVITY}"),
    "monte_step": ("nonflat_step", _MONTE),
    "propagate_step": ("spreading_step", f"{_SPREAD}, {_POWER}"),
    "masked_propagate_step": ("spreading_step", f"{_SPREAD}, Tensor mask, {_POWER}"),
    "conduct": ("conduction", f"{_WEIGHTS}, int ndim"),
    "relax": ("relaxation", f"{_WEIGHTS}, Tensor dt, int ndim"),
    "edge_weights": ("face_weights", _EDGES),
    "differences": ("difference_norms", "Tensor inside, Tensor z, float tiny"),
    "nearby_differences": ("local_contrast", "Tensor inside, Tensor z, int reach, float tiny"),
    "weak_steady_state": ("steady_state", _PROBLEM),
}
"""The current operator, and the former one's arguments before `backend`."""

CURRENT: dict[str, Any] = {}
"""Each operator enters itself here."""


def _call(current: str, schema: str, *args: Any) -> torch.Tensor:
    given = dict(zip((x.split()[-1] for x in schema.split(",")), args, strict=True))
    spacing, operator = [1.0] * (args[0].ndim - 2), CURRENT[current]
    given = {"mask": given.get("inside"), "spacing": spacing, "periodic": (), "eps": 0.0} | given
    return operator.registered(**{name: given[name] for name in operator.names if name in given})


for _name, (_current, _schema) in _FORMER.items():
    _schema += ", str backend" + ", bool weak" * (_name == "weak_steady_state")
    for _path in f"torch_beltrami::{_name}", f"torch_beltrami::{_name}_kernel":
        torch.library.define(_path, f"({_schema}) -> Tensor")
        torch.library.impl(_path, "CompositeImplicitAutograd", partial(_call, _current, _schema))
