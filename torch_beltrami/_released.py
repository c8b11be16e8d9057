"""Module paths that earlier releases wrote into pickles, and what their names now mean."""

import sys
from types import ModuleType

from ._models import convolution, net, stages, storage
from ._training import fit

_MOVED: dict[str, dict[str, object]] = {
    "_fit": {"fit": fit.fit},
    "_storage": {"save": storage.save, "load": storage.load},
    "_net": {
        "BeltramiNet": net.BeltramiNet,
        "_Conv": convolution.Conv,
        "_Look": convolution.Conv,
        "_Steering": stages.Steering,
        "_Diffusion": stages.Diffusion,
    },
}

for _name, _content in _MOVED.items():
    _module = sys.modules[f"{__package__}.{_name}"] = ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_content)
