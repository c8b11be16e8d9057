"""The same results as the PyTorch path, faster. This is the one place that chooses a back end.

It chooses when real tensors arrive, never while a graph is traced, so graphs run on any device.
The first call with given shapes and options makes a plan, which later calls reuse.
"""

import importlib
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._released.states import upgrade_backend
from .aside import aside
from .compiler.runner import Runner, Types
from .formulas import FORMULAS
from .layout import HALVES
from .pytorch import modes
from .tracing.graph import found, mapped
from .tracing.program import Program

BACKENDS = ("auto", "torch", "numba", "triton")

Tensors = Sequence[Any]
"""Tensors, of which some may be None."""
Function = Callable[..., Any]
Wanted = tuple[bool, ...] | None
"""For a backward pass, which tensors of the forward pass need a gradient."""


class Trial(NamedTuple):
    """What is checked before a kernel runs. Each function takes its tensors and options."""

    reference: Function
    """Gives the right result on the CPU, without any kernel."""
    sample: Function
    """Turns tensors that are uniform in [0, 1) into arguments that suit the operator."""
    fits: Function = lambda *_: True
    """Whether kernels can take tensors of these shapes."""


_MOST_PLANS = 2048
_plans: dict[tuple[Any, ...], Function | None] = {}
_captured: set[Function] = set()
"""A CUDA graph reads the constants of these programs, so they are never freed."""


@cache
def load(backend: str) -> ModuleType:
    """The kernels of "numba" or "triton", imported on first use."""
    try:
        kernels: ModuleType = aside(importlib.import_module, f"{__name__}.{backend}")
    except (ImportError, OSError, ValueError) as error:  # The others, if Triton finds no source.
        raise ImportError(
            f"the {backend} kernels cannot be imported ({error}); "
            f"install {backend}, or pass backend='torch'"
        ) from error
    return kernels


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
    if upgrade_backend(backend, device) != "auto":
        return backend
    usual = {"cpu": "numba", "cuda": "triton"}.get(device.type)
    return usual if usual and _available(usual) else "torch"


def run(
    name: str,
    definition: Function,
    tensors: Tensors,
    options: Sequence[Any],
    backend: str,
    trial: Trial | None = None,
    wanted: Wanted = None,
) -> Any:
    """`definition(*tensors, *options)`, by the kernel of that `name` where one serves."""
    kernel = planned(name, tensors, options, backend, trial, wanted)
    result = NotImplemented if kernel is None else kernel(*tensors)
    return definition(*tensors, *options) if result is NotImplemented else result


def in_inference(
    name: str,
    definition: Function,
    *tensors: Any,
    options: Sequence[Any] = (),
    backend: str = "auto",
) -> Any:
    """`definition(*tensors, *options)`, by a kernel that is no operator, if nothing records it."""
    if backend == "torch" or not modes.is_inference(tensors):
        return definition(*tensors, *options)
    if choose(backend, tensors[0].device) == "triton":
        return fused(definition, *tensors, *options, backend=backend)
    return run(name, definition, tensors, options, backend)


def fused(function: Function, *args: Any, backend: str) -> Any:
    """`function(*args)`. In inference on a GPU, its small operations are joined into a few passes.

    It must depend on nothing but its arguments, which are tensors, hashable values and tuples.
    """
    if backend == "torch" or torch.is_grad_enabled() or torch.compiler.is_compiling():
        return function(*args)
    tensors = found(Tensor, args)
    if not modes.is_inference(tensors) or choose(backend, tensors[0].device) != "triton":
        return function(*args)
    is_capturing, layouts = modes.is_capturing(tensors[0]), mapped(_layout, Tensor | list, args)
    key = (function, backend, tensors[0].device, layouts)
    if not all(x.numel() for x in tensors) or (is_capturing and key not in _plans):
        return function(*args)
    with modes.no_autocast():
        if (program := _plans.get(key)) is None:
            program = Program(function, args, partial(_run_checked, backend))
            _keep(key, program)
        if is_capturing:
            _captured.add(program)
        return program(tensors)


def _layout(x: Any) -> Any:
    return mapped(_layout, Tensor | list, tuple(x)) if isinstance(x, list) else (x.shape, x.dtype)


def _run_checked(backend: str, name: str, definition: Function, option: Any, *tensors: Any) -> Any:
    """For a kernel that any random tensors suit."""
    return run(name, definition, tensors, (option,), backend, Trial(definition, lambda *x: x[:-1]))


def planned(
    name: str,
    tensors: Tensors,
    options: Sequence[Any],
    backend: str,
    trial: Trial | None = None,
    wanted: Wanted = None,
    dtype: torch.dtype | None = None,
) -> Function | None:
    """A function of tensors with just these shapes and strides, or None if no kernel serves.

    The `options` must be hashable. The result has that `dtype`, or else the first tensor's.
    """
    device = tensors[0].device
    layouts = [x if x is None else (x.shape, x.stride(), x.dtype) for x in tensors]
    key = (name, backend, device, torch.get_num_threads(), wanted, dtype, *options, *layouts)
    kernel = _plans.get(key, ...)
    if kernel is ...:
        chosen, kernel = choose(backend, device), None
        fits = trial is None or trial.fits(*tensors, *options)
        if fits and chosen != "torch" and all(x is None or x.numel() for x in tensors):
            plan, sound = partial(_plan, name, load(chosen), wanted, dtype, options), True
            if chosen == "triton" and backend != "triton":
                sound = load(chosen).Check(name, plan, trial, options, wanted).passes(tensors)
            if sound is None:
                return None  # The next call tries again.
            kernel = plan(tensors) if sound else None
        _keep(key, kernel)
    if kernel is not None and modes.is_profiling():
        return torch.profiler.record_function(f"torch_beltrami::{name}")(kernel)
    return kernel


def _keep(key: tuple[Any, ...], kernel: Function | None) -> None:
    if len(_plans) >= _MOST_PLANS:
        _plans.clear()
    _plans[key] = kernel


def _plan(
    name: str,
    kernels: ModuleType,
    wanted: Wanted,
    dtype: torch.dtype | None,
    options: Sequence[Any],
    tensors: Tensors,
) -> Function | None:
    """A kernel that was written by hand if there is one, and otherwise one made from a formula.

    Those in `KERNELS` need no plan, and return `NotImplemented` for a call that they do not cover.
    """
    if ready := kernels.KERNELS.get(name):
        return lambda *given: ready(*given, *options)
    first, present = tensors[0], [x for x in tensors if x is not None]
    working = {x.dtype for x in present} - {torch.bool}
    if kernels.AS_GIVEN and torch.float32 in working:
        working -= set(HALVES)
    if working not in ({torch.float32}, {torch.float64}) or len({x.device for x in present}) > 1:
        return None
    inputs = tensors if wanted is None else tensors[1:]  # The result's gradient comes first.
    by_hand = kernels.PLANNERS.get(name)
    if by_hand and (kernel := by_hand(*tensors, *options, *[wanted] * (wanted is not None))):
        return kernel
    formula = FORMULAS.get(name.removesuffix("_backward"))
    call = formula and formula(*inputs, *options)
    types = Types(working.pop(), dtype or first.dtype)
    return Runner(call, kernels, wanted, types) if call and kernels.suits(first) else None


def with_backend_used(function: Function, device: torch.device) -> tuple[Any, str]:
    """Call `function`. Also says which back end served it, or "mixed" if some kernels did not."""
    _plans.clear()
    result, backend = function(), choose("auto", device)
    kernels = [kernel for key, kernel in _plans.items() if key[1:3] == ("auto", device)]
    used = {backend if kernel else "torch" for kernel in kernels} or {"torch"}
    return result, used.pop() if len(used) == 1 else "mixed"


def reads_as_given(u: Tensor, backend: str) -> bool:
    """Whether fused steps on `u` take half types and channels-last tensors without a copy."""
    if type(u) is not Tensor or (u.is_cpu and backend != "triton"):
        return False
    return modes.is_eager([u]) and choose(backend, u.device) == "triton"


def takes_channels_last(u: Tensor, backend: str) -> bool:
    """Whether the plain 2-D Beltrami step is at its fastest with `u` left channels last."""
    if torch.compiler.is_compiling() or type(u) is not Tensor or u.ndim != 4 or u.stride(1) != 1:
        return False
    on_kernels = modes.holds_cpu_values(u) and choose(backend, u.device) == "numba"
    return on_kernels and load("numba").is_interleaved(u)
