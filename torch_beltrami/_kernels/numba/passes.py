"""Running the passes of a formula."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from ..compiler.program import Program
from . import threads
from .emit import SIZES, Emitter
from .jit import kernel
from .simd import FLUSH_DENORMALS, LANES, swap_float_mode

_programs: dict[str, Program] = {}
_kernels: dict[int, Callable[..., None]] = {}


@intrinsic(prefer_literal=True)
def _rows(typing: Any, key: Any, table: Any, numbers: Any, first: Any, last: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = [context.make_array(sig.args[i])(context, builder, args[i]).data for i in (1, 2)]
        scalar = context.get_value_type(numbers.dtype)
        Emitter(builder, _programs[key.literal_value], scalar, *data).emit(*args[3:])

    return types.none(key, table, numbers, first, last), emit


@cache
def _compile(program: Program) -> Callable[..., None]:
    key = hashlib.sha256(repr(program).encode()).hexdigest()[:16]
    _programs[key] = program

    def run(table: np.ndarray, numbers: np.ndarray, first: int, last: int) -> None:
        mode = swap_float_mode(FLUSH_DENORMALS)
        _rows(key, table, numbers, first, last)
        swap_float_mode(mode)

    run.__qualname__ = f"pass_{key}"  # The cache keeps a file for each name.
    return kernel(run)


def run_pass(
    program: Program,
    like: Tensor,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor | None],
    channels: Sequence[int],
    numbers: Sequence[float],
) -> list[Tensor]:
    """Fill the outputs. Those that are None are sums, with one value for each image."""
    size = [1, 1, *like.shape[2:]][-3:]
    rows = size[0] * size[1]
    results = [like.new_empty(len(like), rows * LANES) if x is None else x for x in outputs]
    table = [*size, *channels[1:], 0, 0, 0][:SIZES]
    for x in (*inputs, *results):
        table += [x.data_ptr(), math.prod(x.shape[1:]) * (len(x) > 1)]
    if (function := _kernels.get(id(program))) is None:  # Plans keep their programs for good.
        function = _kernels[id(program)] = _compile(program)
    work = partial(function, np.array(table, np.int64), np.array(numbers, f"f{like.itemsize}"))
    threads.share(work, len(like) * rows, threads.thread_count(like.numel()))
    shape = (-1, *[1] * (like.ndim - 1))
    return [
        x.sum(1).view(shape) if given is None else x
        for x, given in zip(results, outputs, strict=True)
    ]
