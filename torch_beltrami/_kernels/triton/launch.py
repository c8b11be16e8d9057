"""Choosing a kernel's compiled variant, and launching it on the device of its tensors."""

import inspect
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton import JITFunction

if not hasattr(triton, "knobs"):
    raise ImportError(f"they need Triton 3.4 or later, and this is {triton.__version__}")

Size: Any = tl.int64
"""The annotation of a size or stride, so that no value changes a kernel's signature."""

WARP = 32
SECTOR = 8
"""The float32 samples in the 32 bytes that a GPU fetches at least."""

ENOUGH_THREADS = 1000 * WARP
"""About two warps for each scheduler of an H100. Work is cut finer until a launch has this many."""

NARROW = 1 << 30
"""Offsets within an image of fewer samples take 32 bits, even where a tile overhangs it."""

_REGISTERS = 1 << 16  # For one program.

Form = TypeVar("Form")

_recorded: ContextVar[list["Record"] | None] = ContextVar("recorded", default=None)
_imposed: ContextVar[Iterator[Any]] = ContextVar("imposed")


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
    if like.dtype == tl.float64:
        argument = tl.cast(argument, tl.int64).to(tl.float64, bitcast=True)
    return argument


def cdiv(a: int, b: int) -> int:
    return -(-a // b)


def cost(form: Any, programs: int, busy: int, work: float) -> tuple[bool, bool, float]:
    """A form should be narrow, then have enough `busy` threads, and then take little time."""
    return form.wide, busy < ENOUGH_THREADS, work * max(programs * form.threads, ENOUGH_THREADS)


def cheapest(forms: Sequence[Form], cost: Callable[[Form], Any]) -> Form:
    """Of the forms that can do a launch's work. Each launch makes one such choice."""
    wanted = next(_imposed.get(iter(())), None)
    return wanted if wanted is not None and wanted in forms else min(forms, key=cost)


@contextmanager
def imposing(records: Iterable["Record"]) -> Iterator[None]:
    """New launches take these ones' forms in turn, so a small call runs a large one's variants."""
    token = _imposed.set(x.launch.form for x in records)
    try:
        yield
    finally:
        _imposed.reset(token)


def _as_constants(form: Any) -> Any:
    """Before Triton 3.8, the fields of a constant are not constants themselves."""
    return form._make(map(_as_constants, form)) if hasattr(form, "_make") else tl.constexpr(form)


class Launch:
    """A kernel with all of its arguments but the tensors, which come first.

    The last is its form: the constants that it is compiled for, among them its `threads`. Later
    tensors must have the types and the device of those in the first call.
    """

    def __init__(self, kernel: Any, programs: int, *numbers: float, form: Any) -> None:
        self.kernel, self.programs, self.form = kernel, programs, form
        self.fixed = (*numbers, _as_constants(form) if isinstance(kernel, JITFunction) else form)
        self._direct: Callable[[Sequence[Tensor]], None] | None = None

    def __call__(self, tensors: Sequence[Tensor]) -> None:
        if self._direct is not None:
            self._direct(tensors)
        elif (records := _recorded.get()) is not None:
            records.append(Record(self, tensors))
        elif is_interpreted():
            self.kernel[(self.programs,)](*tensors, *self.fixed, **self.options())
        elif tensors[0].is_cuda:
            self._direct = self._compile(tensors)
            self._direct(tensors)
        else:
            raise ValueError(
                f"backend='triton' needs CUDA or ROCm tensors, got {tensors[0].device}; use "
                "backend='auto'"
            )

    def options(self, backend: str = "cuda", warp: int = WARP) -> dict[str, int]:
        """Without a limit on registers, NVIDIA's assembler spills a few to run more warps."""
        limit = {"maxnreg": min(255, _REGISTERS // self.form.threads)} if backend == "cuda" else {}
        # Tests for overflow would never run, but take time to compile.
        return {"num_warps": max(1, self.form.threads // warp), "sanitize_overflow": False, **limit}

    def _compile(self, tensors: Sequence[Tensor]) -> Callable[[Sequence[Tensor]], None]:
        """`kernel[grid]` would bind and hash all arguments again, which outlasts a small kernel."""
        driver, device = triton.runtime.driver.active, tensors[0].get_device()
        current, stream, fixed = driver.get_current_device, driver.get_current_stream, self.fixed
        with torch.cuda.device(device):
            target = driver.get_current_target()
            options = self.options(target.backend, target.warp_size)
            compiled = self.kernel.warmup(*tensors, *fixed, grid=(1,), **options)
            run, programs = compiled.run, self.programs  # That loads it onto the device.

        def direct(tensors: Sequence[Tensor]) -> None:
            if current() != device:
                with torch.cuda.device(device):
                    return direct(tensors)
            addresses = map(Tensor.data_ptr, tensors)
            return run(
                programs, 1, 1, stream(device), compiled.function, compiled.packed_metadata,
                None, None, None, *addresses, *fixed,
            )  # fmt: skip

        return direct


class Record(NamedTuple):
    launch: Launch
    tensors: Sequence[Tensor]

    @property
    def variant(self) -> tuple[Any, ...]:
        """Launches with equal variants run the same compiled code."""
        return self.launch.kernel, self.launch.form, *(x.dtype for x in self.tensors)


def dry_run(function: Callable[[], Any]) -> list[Record]:
    """The launches that `function` asks of plans that have never run. None of them is started."""
    records: list[Record] = []
    token = _recorded.set(records)
    try:
        function()
        return records
    finally:
        _recorded.reset(token)


def is_interpreted() -> bool:
    return bool(triton.knobs.runtime.interpret)
