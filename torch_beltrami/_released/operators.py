"""The operators that earlier releases wrote into exported programs, as calls of today's."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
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


def _current(name: str, schema: str, args: Sequence[Any]) -> tuple[Any, list[str], dict[str, Any]]:
    """The operator, today's names of the former one's tensors, and today's arguments."""
    pairs = [x.replace(" inside", " mask").split() for x in schema.split(",")]
    given = {"mask": None, "spacing": [1.0] * (args[0].ndim - 2), "periodic": (), "eps": 0.0}
    given["floor"] = None
    given |= dict(zip((name for _, name in pairs), args, strict=False))
    operator, tensors = CURRENT[name], [x for kind, x in pairs if "Tensor" in kind]
    return operator, tensors, {x: given[x] for x in operator.names}


def _forward(name: str, schema: str, *args: Any) -> torch.Tensor:
    operator, _, given = _current(name, schema, args)
    return operator.registered(**given)


def _backward(name: str, schema: str, grad: torch.Tensor, *args: Any) -> tuple[Any, ...]:
    operator, tensors, given = _current(name, schema, args)
    flags = args[-1] if isinstance(args[-1], list) else [True] * len(tensors)
    asked, names = set(compress(tensors, flags)), operator.names[: operator.count]
    grads = operator.adjoint(grad, [x in asked and given[x] is not None for x in names], **given)
    return tuple(grads[names.index(x)] for x in tensors)


def _alias(name: str, schema: str, function: Any) -> None:
    torch.library.define(f"torch_beltrami::{name}", schema)
    torch.library.impl(f"torch_beltrami::{name}", "CompositeImplicitAutograd", function)


for _name, (_now, _schema) in _FORMER.items():
    _schema += ", str backend" + ", bool weak" * (_now == "steady_state")
    for _path in _name, f"{_name}_kernel":
        _alias(_path, f"({_schema}) -> Tensor", partial(_forward, _now, _schema))
    if _now != "steady_state":
        _results = ", ".join(["Tensor"] * _schema.count("Tensor"))
        _full = f"(Tensor grad, {_schema}, bool[]? wanted=None) -> ({_results})"
        _alias(f"{_name}_backward", _full, partial(_backward, _now, _schema))
