"""Letting PyTorch's own operations write to the memory that `memory` keeps.

In plain inference on the CPU, fresh pages for every result would take a third of a network's time.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from . import modes
from .memory import LARGE_BYTES, allocate

_NAMES = ("add", "sub", "mul", "addcmul", "addcdiv", "exp", "clamp")
_POINTWISE: dict[Any, Callable[..., Tensor]] = {
    **{getattr(owner, name): getattr(torch, name) for name in _NAMES for owner in (torch, Tensor)},
    Tensor.relu: lambda x, out: torch.clamp(x, min=0, out=out),
    Tensor.clone: lambda x, out, **_: out.copy_(x),
}


def pooled(x: Tensor) -> AbstractContextManager[Any]:
    """A context for work on images like `x`. It changes no result, only the speed.

    Results may lie in larger blocks. Hand the user a `clone`, which gets a block of its own size.
    """
    pays = modes.is_cpu_inference(x) and x.numel() * x.itemsize >= LARGE_BYTES // 2
    return _Pooling() if pays else nullcontext()


class _Pooling(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        rule = _pointwise if function in _POINTWISE else _RULES.get(function)
        plain = rule and not ({"out", "memory_format"} & kwargs.keys() or torch.is_grad_enabled())
        result = rule(function, *args, **kwargs) if rule and plain else None
        return function(*args, **kwargs) if result is None else result


def _room(tensors: Sequence[Tensor], shape: Sequence[int], inner: bool = True) -> Tensor | None:
    """For a large result. It is channels last if the largest of the operands is."""
    like = max(tensors, key=Tensor.numel)
    if torch.Size(shape).numel() * 4 < LARGE_BYTES or not all(map(modes.is_cpu_inference, tensors)):
        return None
    if like.ndim == len(shape) > 3 and like.stride(1) == 1 < like.shape[1]:
        return allocate(like, (shape[0], *shape[2:], shape[1]), inner=inner).movedim(-1, 1)
    return allocate(like, shape, inner=inner)


def _pointwise(function: Any, *args: Any, **kwargs: Any) -> Tensor | None:
    tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
    out = _room(tensors, torch.broadcast_tensors(*tensors)[0].shape, function is not Tensor.clone)
    return None if out is None else _POINTWISE[function](*args, **kwargs, out=out)


def _cat(_: Any, tensors: Sequence[Tensor], dim: int = 0) -> Tensor | None:
    shape = list(tensors[0].shape)
    shape[dim] = sum(x.shape[dim] for x in tensors)
    out = _room(tensors, shape)
    return None if out is None else torch.cat(list(tensors), dim, out=out)


def _pad(_: Any, x: Tensor, pad: Sequence[int], mode: str = "constant", value: Any = None) -> Any:
    if mode != "constant" or value or min(pad, default=0) < 0:
        return None
    shape, margins = list(x.shape), list(zip(pad[::2], pad[1::2], strict=True))
    for axis, (before, after) in enumerate(margins, 1):
        shape[-axis] += before + after
    if (out := _room([x], shape)) is not None:
        inner = out
        for axis, (before, after) in enumerate(margins, 1):
            head, inner, tail = inner.split([before, x.shape[-axis], after], -axis)
            head.zero_()
            tail.zero_()
        inner.copy_(x)
    return out


_RULES: dict[Any, Callable[..., Tensor | None]] = {torch.cat: _cat, F.pad: _pad}
