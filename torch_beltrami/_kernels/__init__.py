"""The same results as the PyTorch path, faster. This is the one place that chooses a back end.

It chooses when real tensors arrive, never while a graph is traced, so graphs run on any device.
"""

import importlib
import warnings
from collections.abc import Sequence
from functools import cache, partial
from types import ModuleType
from typing import Any

import torch

from . import check, formulas
from .check import Function, Tensors

BACKENDS = ("auto", "torch", "numba", "triton")


@cache
def load(backend: str) -> ModuleType:
    """The kernels of "numba" or "triton", imported on first use."""
    try:
        return importlib.import_module(f"{__name__}.{backend}")
    except ImportError as error:
        raise ImportError(
            f"the {backend} kernels cannot be imported ({error}); "
            f"install {backend}, or pass backend='torch'"
        ) from error


def require(backend: str, device: torch.device) -> None:
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise ValueError(f"backend='numba' needs CPU tensors, got {device}; use backend='auto'")


@cache
def _available(backend: str) -> bool:
    try:
        load(backend)
    except ImportError as error:
        warnings.warn(
            f"the {backend} kernels cannot be used, so the slower PyTorch path is: "
            f"{error.__cause__}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def choose(backend: str, device: torch.device) -> str:
    # Programs that the first release exported name "numba" wherever they are moved.
    if backend != "auto" and (backend != "numba" or device.type == "cpu"):
        return backend
    usual = {"cpu": "numba", "cuda": "triton"}.get(device.type)
    return usual if usual and _available(usual) else "torch"


def _kernel(name: str, kernels: ModuleType, *args: Any) -> Any:
    """A kernel that was written by hand if there is one, and otherwise one made from a formula."""
    if hasattr(kernels, name) and (result := getattr(kernels, name)(*args)) is not NotImplemented:
        return result
    forward = name.removesuffix("_backward")
    call = getattr(formulas, forward, lambda *_: None)(*args[forward != name :])
    if call is None or not kernels.suits(args[0]):
        return NotImplemented
    if forward == name:
        return call.forward(kernels)
    # A formula also takes a mask, which some of its operators do not have.
    count = sum(x is None or isinstance(x, torch.Tensor) for x in args[1:])
    return call.backward(kernels, args[0])[:count]


def run(
    name: str,
    reference: Function,
    tensors: Tensors,
    options: Sequence[Any],
    backend: str,
    condition: Function | None = None,
) -> Any:
    """`reference(*tensors, *options)`, by the kernel of that `name` where one serves.

    A kernel returns `NotImplemented` for a call that it does not cover.
    """
    chosen, result = choose(backend, tensors[0].device), NotImplemented
    empty = any(x is not None and x.numel() == 0 for x in tensors)
    if chosen != "torch" and not empty and not check.is_running():
        kernel, trusted = partial(_kernel, name, load(chosen)), chosen in ("numba", backend)
        if trusted or check.passes(name, kernel, reference, tensors, options, condition):
            result = kernel(*tensors, *options)
    return reference(*tensors, *options) if result is NotImplemented else result
