"""Argument checks. Each error names the argument, its value and what is allowed."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def choice(name: str, value: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def number(name: str, value: object, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (0 < result < math.inf or (zero and result == 0)):
        allowed = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be finite and {allowed}, got {value!r}")
    return result


def required(**values: object) -> None:
    for name, value in values.items():
        if value is None:
            raise TypeError(f"{name} must be a positive number, got None")


def integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(value)


def spacing(value: float | Iterable[float] | None, ndim: int) -> tuple[float, ...]:
    """One sample distance per axis, after checking `ndim` itself."""
    if integer("ndim", ndim) > 3:
        raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Iterable):
        return (1.0 if value is None else number("spacing", value),) * ndim
    distances = tuple(number("spacing", h.item() if isinstance(h, Tensor) else h) for h in value)
    if len(distances) != ndim:
        raise ValueError(f"spacing must have one entry for each of {ndim} axes, got {value!r}")
    return distances


def learnable_spacing(value: Any, ndim: int) -> tuple[float, ...] | Tensor:
    """As `spacing`, but a tensor that takes gradients stays itself. Its values are not read."""
    if isinstance(value, torch.nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad):
        if floating("spacing", value).shape not in ((), (len(spacing(None, ndim)),)):
            raise ValueError(f"spacing must have one entry for each of {ndim} axes, got {value!r}")
        return value
    if isinstance(value, list | tuple) and any(getattr(h, "requires_grad", 0) for h in value):
        warnings.warn(
            "spacing is learned only if it is a single tensor, not a sequence", stacklevel=3
        )
    return spacing(value, ndim)


def periodic(value: object, ndim: int) -> tuple[bool, ...]:
    """One flag for each axis, or none at all if no axis wraps around."""
    given = value.tolist() if hasattr(value, "tolist") else value
    flags = given if isinstance(given, list | tuple) else [given] * ndim
    if not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise TypeError(f"periodic must be True, False or one of them for each axis, got {value!r}")
    if len(flags) not in (0, ndim):
        raise ValueError(f"periodic must have one entry for each of {ndim} axes, got {value!r}")
    return tuple(map(bool, flags)) * any(flags)


def floating(name: str, value: object, *, real: bool = True) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.is_complex() and real:
        raise TypeError(
            f"{name} must be real, got {value.dtype}; pass its real and imaginary parts as "
            "separate channels"
        )
    if not (value.is_floating_point() or value.is_complex()):
        scale = " / 255" if value.dtype == torch.uint8 else " and scale it to [0, 1]"
        raise TypeError(
            f"{name} must be a floating-point tensor, got {value.dtype}; "
            f"convert it with {name}.float(){scale if real else ''}"
        )
    return value


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half types are computed in single precision."""
    if dtype.is_complex:
        return torch.complex128 if dtype == torch.complex128 else torch.complex64
    return torch.float64 if dtype == torch.float64 else torch.float32


def blur_kernel(value: object) -> Tensor:
    """A tensor, array or nested list as a floating tensor that can serve as a blur."""
    if not isinstance(value, Tensor):
        try:
            array = np.array(value)
            wide = array.dtype.kind == "f" and array.dtype.itemsize > 4
            value = torch.from_numpy(array.astype("f8" if wide else "f4", casting="same_kind"))
        except (TypeError, ValueError):
            raise TypeError(f"kernel must be an array of real numbers, got {value!r}") from None
    if value.is_complex():
        raise TypeError(f"kernel must be real, got {value.dtype}")
    kernel = value if value.is_floating_point() else value.float()
    if kernel.numel() == 0 or not 1 <= kernel.ndim <= 3:
        raise ValueError(
            f"kernel must have one to three axes and not be empty, got shape {tuple(kernel.shape)}"
        )
    if kernel.is_meta:
        return kernel
    if not kernel.isfinite().all():
        raise ValueError("kernel must be finite, but holds NaN or infinity")
    if kernel.sum().abs() <= 1e-6 * kernel.abs().sum():
        raise ValueError("kernel sums to zero, so it keeps no brightness; a blur sums to about 1")
    return kernel


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's code, however deep in this package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("torch.", f"{__package__}.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
