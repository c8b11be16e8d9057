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

from ..compiler.program import Program, write
from ..compiler.runner import Launch, Pass
from .arrays import Addresses, addresses
from .emit import SIZES, Emitter, lanes_for
from .parallel import parallel
from .runtime import threads
from .simd import FLUSH_DENORMALS, swap_float_mode

_programs: dict[str, Program] = {}


@intrinsic(prefer_literal=True)
def _rows(
    typing: Any, key: Any, addresses: Any, table: Any, numbers: Any, first: Any, last: Any
) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = [context.make_array(sig.args[i])(context, builder, args[i]).data for i in (2, 3)]
        scalar = context.get_value_type(numbers.dtype)
        Emitter(builder, _programs[key.literal_value], scalar, args[1], *data).emit(*args[4:])

    return types.none(key, addresses, table, numbers, first, last), emit


@cache
def _compile(program: Program) -> Callable[..., None]:
    key = hashlib.sha256(repr(program).encode()).hexdigest()[:16]
    _programs[key] = program

    def run(
        addresses: Addresses, table: np.ndarray, numbers: np.ndarray, _: Any, first: int, last: int
    ) -> None:
        mode = swap_float_mode(FLUSH_DENORMALS)
        _rows(key, addresses, table, numbers, first, last)
        swap_float_mode(mode)

    run.__qualname__ = key
    return parallel(run)


def plan_pass(task: Pass) -> tuple[Launch, int]:
    size, images = [1, 1, *task.shape[2:]][-3:], task.shape[0]
    rows, program = size[0] * size[1], write(task.outputs)
    partial_sums = rows * lanes_for(program)
    sizes = [*size, *task.channels[1:], 0, 0, 0][:SIZES]
    table = np.array(sizes + task.all_strides(partial_sums), np.int64)
    function, numbers = _compile(program), np.array(task.numbers, f"f{task.dtype.itemsize}")
    count = threads.thread_count(math.prod(task.shape))

    stage = threads.Stage(function, (table, numbers), 0, rows)
    # The number of tensors is known at the first call.
    start = cache(
        partial(threads.launcher, stage, dtype=numbers.dtype, images=images, threads=count)
    )

    def launch(tensors: Sequence[Tensor]) -> None:
        start(len(tensors))(addresses(tensors))

    return launch, partial_sums
