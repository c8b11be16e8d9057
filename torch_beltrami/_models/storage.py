"""`tb.save` and `tb.load`: a module as its class's name, its arguments and its weights."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._atomic import PathLike
from .._equations.fidelity import L2, Blur, Charbonnier
from .._layers.base import UnrolledLayer
from .._layers.beltrami import BeltramiDiffusion
from .._layers.monte import MONTE
from .._layers.nonlinear import NonlinearDiffusion
from .._layers.propagate import Propagate
from .._layers.steady import MPE, RRE
from .._layers.upsample import GuidedUpsample
from . import archive
from .net import BeltramiNet

_CLASSES: dict[str, type[nn.Module]] = {
    cls.__name__: cls
    for cls in (
        BeltramiDiffusion,
        NonlinearDiffusion,
        MONTE,
        Propagate,
        GuidedUpsample,
        RRE,
        MPE,
        BeltramiNet,
        L2,
        Charbonnier,
        Blur,
    )
}


def save(module: nn.Module, path: PathLike) -> None:
    """Write the settings and weights of one of this package's modules, atomically."""
    description = _describe(module)
    state = {name: value.cpu() for name, value in module.state_dict().items()}
    archive.write("model", {"module": description, "state": state}, path)


def load(path: PathLike) -> nn.Module:
    """Rebuild a module that `save` wrote, on the CPU. No code in the file is run."""
    content = archive.read("model", path)
    try:
        with torch.random.fork_rng([]):  # Initial weights must not use up the caller's numbers.
            module = _build(content["module"])
        module.load_state_dict(content["state"], assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or comes from a newer release: {error!r}") from error
    return module


def _describe(module: object) -> dict[str, Any]:
    cls = type(module)
    if _CLASSES.get(cls.__name__) is not cls:
        raise TypeError(
            f"tb.save stores only {', '.join(_CLASSES)} with built-in parts, got {module!r:.80}; "
            "save the state_dict instead"
        )
    # A value that is absent at construction stays so: λ as zero, and optional time steps as None.
    absent = {"lam": None if cls is GuidedUpsample else 0.0, "edge_dt": None, "finish": None}
    values = absent | module._initial if isinstance(module, UnrolledLayer) else {}
    arguments = {
        name: _plain(values[name] if name in values else getattr(module, name))
        for name in inspect.signature(cls).parameters
        if name not in ("device", "dtype", "args", "kwargs")
    }
    return {"class": cls.__name__, "arguments": arguments}


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        data = value.detach().cpu()
        return nn.Parameter(data) if isinstance(value, nn.Parameter) else data
    if callable(value):
        return _describe(value)
    return value.item() if hasattr(value, "item") else value  # NumPy scalars would not load.


def _build(description: dict[str, Any]) -> nn.Module:
    arguments = {
        name: _build(value) if isinstance(value, dict) else value
        for name, value in description["arguments"].items()
    }
    return _CLASSES[description["class"]](**arguments)
