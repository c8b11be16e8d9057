"""Launching a kernel on the device of its tensors."""

import inspect
import struct
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

if not hasattr(triton, "knobs"):
    raise ImportError(f"they need Triton 3.4 or later, and this is {triton.__version__}")

Size: Any = tl.int64
"""The annotation of a size or stride. With it no offset overflows, and no value changes a type."""

ENOUGH_PROGRAMS = 432
"""Four for each multiprocessor of an A100. Launches are cut finer until they have this many."""

_seen: ContextVar[set[Hashable]] = ContextVar("variants")


def kernel(function: Any) -> Any:
    """An entry point that is compiled once for all sizes and all alignments of its tensors."""
    parameters = inspect.signature(function).parameters.values()
    names = [x.name for x in parameters if x.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names)


def as_argument(number: float, dtype: torch.dtype) -> float | int:
    """Triton passes floats as float32, so a float64 goes as its bits. `as_number` undoes this."""
    if dtype == torch.float64:  # The bits of +0 would be passed as an int32.
        return int(struct.unpack("q", struct.pack("d", number or -0.0))[0])
    return float(number)


@triton.jit
def as_number(argument: tl.tensor, like: tl.tensor) -> tl.tensor:
    if like.dtype.element_ty == tl.float64:
        argument = tl.cast(argument, tl.int64).to(tl.float64, bitcast=True)
    return argument


def launcher(
    kernel: Any, programs: int, *fixed: Any, carries: bool = False, **constants: Any
) -> Callable[[Sequence[Tensor]], None]:
    """A function that launches the kernel on some tensors, followed by the `fixed` arguments.

    `carries` says that a system is longer than a tile, so that more of the kernel's code runs.
    """

    def launch(tensors: Sequence[Tensor]) -> None:
        first = tensors[0]
        if not first.is_cuda:
            if first.is_meta:
                seen = _seen.get()
                seen.update((kernel, flag, *constants.values()) for flag in (False, carries))
                return None
            if not is_interpreted():
                raise ValueError(
                    f"backend='triton' needs CUDA or ROCm tensors, got {first.device}; use "
                    "backend='auto'"
                )
        elif first.get_device() != torch.cuda.current_device():
            with torch.cuda.device(first.device):
                return launch(tensors)
        return _start(kernel, programs, (*tensors, *fixed), constants)

    return launch


def variants(function: Callable[..., Any], tensors: Sequence[Any]) -> frozenset[Hashable]:
    """The compiled variants that `function` launches, from a dry run on meta tensors."""
    token = _seen.set(set())
    try:
        function(*tensors)
        return frozenset(_seen.get())
    finally:
        _seen.reset(token)


def _start(kernel: Any, programs: int, args: tuple[Any, ...], constants: dict[str, Any]) -> None:
    kernel[(programs,)](*args, **constants)


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)
