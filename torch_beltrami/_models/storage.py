"""`tb.save` and `tb.load`: a module as its class's name, its arguments and its weights."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._atomic import PathLike
from .._equations.fidelity import L2, Blur, Charbonnier
from .._layers.base import UnrolledLayer
from .._layers.beltrami import BeltramiDiffusion
from .._layers.features import FeatureUpsample
from .._layers.monte import MONTE
from .._layers.nonlinear import NonlinearDiffusion
from .._layers.propagate import Propagate
from .._layers.refine import Refine
from .._layers.steady import MPE, RRE
from .._layers.upsample import GuidedUpsample
from . import archive
from .adaptive import AdaptiveBeltrami
from .calibrated import STORED, Calibrated, with_stored_calibration
from .net import BeltramiNet

_CLASSES: dict[str, type[nn.Module]] = {
    cls.__name__: cls
    for cls in (
        BeltramiDiffusion,
        NonlinearDiffusion,
        MONTE,
        Propagate,
        GuidedUpsample,
        FeatureUpsample,
        Refine,
        RRE,
        MPE,
        AdaptiveBeltrami,
        BeltramiNet,
        Calibrated,
        L2,
        Charbonnier,
        Blur,
    )
}


def save(module: nn.Module, path: PathLike) -> None:
    """Write a module's settings and weights to a file, atomically.

    Args:
        module: One of this package's modules. For one with a custom diffusivity or fidelity term,
            save the `state_dict` instead.
        path: The file to write. An existing file is replaced.
    """
    archive.write("model", _content(module), path)


def save_with_calibration(module: Calibrated, path: PathLike) -> None:
    """Write a file for which `load` gives the model alone, unless it is asked for more."""
    units = {name: x for name, x in _describe(module)["arguments"].items() if name != "model"}
    archive.write("model", _content(module.model) | {"calibration": units}, path)


def _content(module: nn.Module) -> dict[str, Any]:
    description = _describe(module)
    units = {"calibration": vars(module)[STORED]} if STORED in vars(module) else {}
    state = {name: x.cpu() for name, x in module.state_dict().items()}
    return {"module": description, "state": state, **units}


def load(path: PathLike, *, calibrated: bool = False) -> nn.Module:
    """Rebuild a module from a file. No code in the file is run.

    Args:
        path: A file from `save`, or from the command `torch-beltrami fit`.
        calibrated: Whether to wrap the model from the command's file in its `Calibrated`. A file
            without a calibration then raises an error. `denoise` applies it either way.

    Returns:
        The module, on the CPU.
    """
    content = archive.read("model", path)
    try:
        with torch.random.fork_rng([]):  # Initial weights must not use up the caller's numbers.
            module = _build(content["module"])
        module.load_state_dict(content["state"], assign=True)
        if "calibration" in content:
            vars(module)[STORED] = content["calibration"]
        module = with_stored_calibration(module) if calibrated else module
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or comes from a newer release: {error!r}") from error
    if calibrated and not isinstance(module, Calibrated):
        raise ValueError(f"{path} holds no calibration; load it without calibrated=True")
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
