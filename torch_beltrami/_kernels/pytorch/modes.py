"""What PyTorch is doing around a call. All use of its private names is here.

Where a name is gone, each answer is the one that gives right results, if more slowly.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_functorch_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_traced = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_has_storage = getattr(torch._C, "_has_storage", lambda _: False)
_is_included = getattr(torch._C, "_dispatch_tls_is_dispatch_key_included", lambda _: True)
_PRE_DISPATCH = getattr(getattr(torch._C, "DispatchKey", None), "PreDispatch", None)
_use_count = getattr(torch._C, "_storage_Use_Count", None)


def in_forward_mode() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def under_transform() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work.

    Registered operators cannot serve those: under `jvp` they would silently return zeros.
    """
    return in_forward_mode() or _functorch_active()


def transform_depth() -> int:
    """How many transforms of `torch.func` are at work, one within another."""
    stack = getattr(getattr(torch._C, "_functorch", None), "get_interpreter_stack", list)
    return len(stack() or ())


def in_onnx() -> bool:
    """Whether the ONNX exporter is tracing. The one that cannot work is refused."""
    if "torch.onnx" not in sys.modules or not torch.onnx.is_in_onnx_export():
        return False
    if torch.jit.is_tracing():
        raise RuntimeError(
            "the TorchScript exporter cannot write torch-beltrami's solves; call "
            "torch.onnx.export(..., dynamo=True), which needs onnxscript"
        )
    return True


def plus_tiny(x: torch.Tensor, tiny: float) -> torch.Tensor:
    """x + tiny. The ONNX optimiser would drop a plain term of 1e-8 or less, as if it were zero."""
    return (x / tiny + 1) * tiny if in_onnx() else x + tiny


def leaving_python() -> bool:
    """Whether ONNX or AOTInductor is tracing, whose results cannot call back into this package."""
    inductor = getattr(sys.modules.get("torch._inductor.virtualized"), "V", None)
    return in_onnx() or getattr(inductor, "aot_compilation", False) is True


def is_exporting() -> bool:
    """Whether `torch.export` is tracing or decomposing a program."""
    return getattr(torch.compiler, "is_exporting", bool)()


def wants_scans(length: int) -> bool:
    """Whether a traced solve of this length should be a loop. Otherwise it is unrolled."""
    recent = torch.__version__ >= "2.9"  # Earlier exporters cannot write a scan.
    return recent and (in_onnx() or (is_exporting() and not isinstance(length, int)))


def without_guards(x: torch.Tensor) -> AbstractContextManager[Any]:
    """Keeps the ONNX exporter from noting what it assumes of `x`'s free sizes.

    Its assumptions concern memory layouts, which ONNX does not have. But if one involves a rounded
    size, the exporter narrows the sizes to multiples of the example's, and does not say so.
    """
    sizes = [n for n in x.shape if not isinstance(n, int)] if in_onnx() else []
    shapes = getattr(getattr(sizes[0], "node", None), "shape_env", None) if sizes else None
    return getattr(shapes, "suppress_guards", nullcontext)()


def scan(
    step: Callable[..., Any],
    start: Sequence[torch.Tensor],
    rows: Sequence[torch.Tensor],
    fixed: Sequence[torch.Tensor] = (),
) -> Any:
    """The last carried tensors, then the stacked results, of `step(*carried, *row, *fixed)`."""
    from torch._higher_order_ops.scan import scan_op

    if in_onnx():  # Tracing the backward pass too would take most of the export's time.
        start, rows, fixed = ([x.detach() for x in xs] for xs in (start, rows, fixed))
    return scan_op(step, list(start), list(rows), tuple(fixed))


def eagerly(function: Callable[P, T]) -> Callable[P, T]:
    """Keeps `torch.compile` out of `function`, without importing the compiler."""

    @wraps(function)
    def wrapper(*args: P.args, **keywords: P.kwargs) -> T:
        compiler = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if compiler else function)(*args, **keywords)

    return wrapper


def full_precision(x: torch.Tensor) -> AbstractContextManager[Any]:
    """Turns autocast off on the device of `x`."""
    kind = x.device.type
    # Some devices have no autocast, and refuse even to turn it off.
    if kind in ("cpu", "cuda") or (kind != "meta" and has_autocast_on(kind)):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def no_autocast() -> AbstractContextManager[Any]:
    """Turns autocast off on all devices."""
    return getattr(torch._C, "_DisableAutocast", lambda: torch.autocast("cpu", enabled=False))()


def has_autocast_on(kind: str) -> bool:
    # PyTorch 2.6 cannot compile the question whether a device has autocast.
    exists = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
    return exists and torch.is_autocast_enabled(kind)


@contextmanager
def recording() -> Iterator[None]:
    """Lets autograd work, even inside an operator, and keeps its backward passes on this thread.

    A device has one thread for backward passes, which may be the caller's, or be waiting for it.
    """
    with torch.inference_mode(False), torch.enable_grad():
        with torch.autograd.set_multithreading_enabled(False):
            yield


@contextmanager
def ordinary() -> Iterator[None]:
    """Sets the caller's inference mode, autograd and autocast aside, for work of our own."""
    with torch.inference_mode(False), torch.no_grad(), no_autocast():
        yield


def is_profiling() -> bool:
    return getattr(torch.autograd.profiler, "_is_profiler_enabled", False)


def flop_registries() -> list[dict[Any, Any]]:
    """The tables of formulas of the FLOP counters that are at work."""
    if "torch.utils.flop_counter" not in sys.modules or torch.compiler.is_compiling():
        return []
    stack: list[Any] = getattr(
        torch.utils._python_dispatch, "_get_current_dispatch_mode_stack", list
    )()
    counters = (getattr(mode, "counter", mode) for mode in stack)
    return [x.flop_registry for x in counters if hasattr(x, "flop_registry")]


def is_eager(tensors: Sequence[torch.Tensor | None]) -> bool:
    """Whether a kernel may read these directly: nothing but autograd has to see an operator."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or under_transform():
        return False
    if _traced() or _is_included(_PRE_DISPATCH):
        return False
    for x in tensors:
        if x is not None and (
            type(x) is not torch.Tensor or not _has_storage(x) or x.is_meta or x.is_neg()
        ):
            return False
    return True


def is_capturing(x: torch.Tensor) -> bool:
    """Whether a CUDA graph is being recorded, which forbids waits and copies from the host."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def holds_cpu_values(tensor: torch.Tensor) -> bool:
    return is_eager([tensor]) and tensor.is_cpu


def is_inference(tensors: Sequence[torch.Tensor]) -> bool:
    """Whether these are plain, the first is float32, and not even autograd is at work."""
    return tensors[0].dtype == torch.float32 and not torch.is_grad_enabled() and is_eager(tensors)


def is_cpu_inference(x: torch.Tensor) -> bool:
    return is_inference([x]) and x.is_cpu


def version(x: torch.Tensor) -> int:
    """It grows whenever `x` is written to, except in inference mode."""
    return 0 if x.is_inference() else getattr(x, "_version", 0)


def users(storage: torch.UntypedStorage) -> int | None:
    """How many tensors and other objects of C++ hold a storage, or None if that is unknown."""
    return None if _use_count is None else _use_count(storage._cdata)
