"""Pickles name the modules that classes were defined in, and lack attributes that came later."""

import importlib
import sys
from copy import copy
from functools import partial
from types import ModuleType
from typing import Any

from . import scalars

_PACKAGE = __name__.partition(".")[0]

_MOVED = {
    "_fit": {"fit": "_training.fit.fit"},
    "_storage": {"save": "_models.storage.save", "load": "_models.storage.load"},
    "_net": {
        "BeltramiNet": "_models.net.BeltramiNet",
        "_Conv": "_models.convolution.Conv",
        "_Look": "_models.convolution.Conv",
        "_Steering": "_models.stages.Steering",
        "_Diffusion": "_models.stages.Diffusion",
    },
}
"""For each module that is gone, where its names are now."""

_ADDED: dict[str, dict[str, Any]] = {
    "UnrolledLayer": {"groups": 1, "_known": {}, "_warned": set(), "periodic": ()},
    "Propagate": {"refine": 0},
    "GuidedUpsample": {"_first_local": 0.0, "bounds": None, "slopes": False},
    "Blur": {"boundary": "reflect", "_first_kernel": None},
    "BeltramiNet": {"coarse": 0, "blind": False, "structure": False, "ndim": 2},
    "Steering": {"coarse": None, "bounded": False},
    "Calibrated": {"channels": None},
    "Estimator": {"structure": None},
}
"""For each class, the attributes that came later, with the values that change no result."""

ADDED_ZEROS = {"GuidedUpsample": "local", "FeatureUpsample": "floor"}
"""The same for buffers, each of which is one zero."""


def _find(names: dict[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    module, _, attribute = f"{_PACKAGE}.{names[name]}".rpartition(".")
    return getattr(importlib.import_module(module), attribute)


for _name, _names in _MOVED.items():
    sys.modules[f"{_PACKAGE}.{_name}"] = _module = ModuleType(f"{_PACKAGE}.{_name}")
    vars(_module)["__getattr__"] = partial(_find, _names)


def classes(module: object) -> list[str]:
    """The names of the package's own classes that `module` is an instance of."""
    return [x.__name__ for x in type(module).__mro__ if x.__module__.startswith(f"{_PACKAGE}.")]


def upgrade_unpickled(module: Any) -> None:
    for kind in classes(module):
        for name, value in _ADDED.get(kind, {}).items():
            if not hasattr(module, name):
                setattr(module, name, copy(value))
        if kind == "UnrolledLayer":
            scalars.reshape_unpickled(module._parameters)
        if kind in ADDED_ZEROS and not hasattr(module, ADDED_ZEROS[kind]):
            module.register_buffer(ADDED_ZEROS[kind], module.log_beta.new_zeros(()))
