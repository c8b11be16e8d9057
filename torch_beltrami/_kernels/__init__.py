"""The same results as the PyTorch path, faster. This is the one place that chooses a back end."""

import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

BACKENDS = ("auto", "torch", "numba", "triton")

SelfCheck = Callable[[torch.device], None]
"""Compares Triton kernels with the PyTorch path on a device, and raises if they differ."""

_verdicts: dict[tuple[SelfCheck, torch.device], bool] = {}


def load(backend: str) -> ModuleType:
    """The kernels of "numba" or "triton", imported on first use."""
    try:
        return importlib.import_module(f"{__name__}.{backend}")
    except ImportError as error:
        raise ImportError(
            f"the {backend} kernels cannot be imported ({error}); "
            f"install {backend}, or pass backend='torch'"
        ) from error


def choose(backend: str, tensor: Tensor, check: SelfCheck) -> str:
    """Settle `backend` for the device of `tensor`."""
    device = tensor.device
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise ValueError(f"backend='numba' needs CPU tensors, got {device}; use backend='auto'")
    if backend != "auto":
        return backend
    if device.type == "cpu":
        return "numba"
    return "triton" if device.type == "cuda" and triton_works(check, device) else "torch"


def triton_works(check: SelfCheck, device: torch.device) -> bool:
    """Run `check` once per device, and warn if it fails."""
    if (check, device) not in _verdicts:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return False  # The check reads values, which a graph capture forbids.
        # A new thread is free of the caller's tracing, autocast and inference modes.
        with ThreadPoolExecutor(1) as pool:
            error = pool.submit(check, device).exception()
        _verdicts[check, device] = error is None
        if error is not None:
            warnings.warn(
                f"the Triton kernels failed their check on {device}, so the slower PyTorch path "
                f"is used there: {type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[check, device]


# What torch.compiler.assume_constant_result does, without a second spent importing Dynamo.
triton_works._dynamo_marked_constant = True  # type: ignore[attr-defined]


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def under_transform() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work.

    Registered operators cannot serve those: under `jvp` they would silently return zeros.
    """
    return in_forward_mode() or torch._C._are_functorch_transforms_active()


def holds_cpu_values(tensor: Tensor) -> bool:
    """Whether a kernel may read `tensor` directly, outside any registered operator."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or under_transform():
        return False
    return tensor.is_cpu and not is_fake(tensor)
