"""Kernels that start their own threads, so that no thread but the caller's ever runs Python.

To enter Python from one of OpenMP's threads takes tens of microseconds, which is a good part of a
step on a small image.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arrays import array_at
from .jit import kernel, routine

_I64, _VOID, _POINTER = ir.IntType(64), ir.VoidType(), cgutils.voidptr_t
_functions: dict[str, Callable[..., None]] = {}


def _taker(context: Any, module: Any, job: Any, function: Any, kinds: Any, scratch: Any) -> Any:
    """A C function of a job's address. It does ranges of tasks until no range is left."""
    signature = context.call_conv.get_function_type(types.none, [types.voidptr])
    inner = ir.Function(module, signature, "take_ranges")
    builder = ir.IRBuilder(inner.append_basic_block())
    address = builder.bitcast(context.call_conv.get_arguments(inner)[0], job.as_pointer())
    fields = [cgutils.gep_inbounds(builder, address, 0, i) for i in range(len(job.elements))]
    args, memory, size, first, last, ranges = map(builder.load, fields[1:])
    top = builder.append_basic_block()
    builder.branch(top)
    builder.position_at_end(top)
    i = builder.atomic_rmw("add", fields[0], _I64(1), "monotonic")
    with builder.if_then(builder.icmp_signed(">=", i, ranges)):
        context.call_conv.return_native_none(builder)
    span = [
        builder.add(first, builder.sdiv(builder.mul(builder.sub(last, first), j), ranges))
        for j in (i, builder.add(i, _I64(1)))
    ]
    own = builder.ptrtoint(builder.gep(memory, [builder.mul(i, size)]), _I64)
    values = [
        *cgutils.unpack_tuple(builder, args),
        array_at(context, builder, scratch, own, [size]),
    ]
    context.get_function(function, kinds)(builder, [*values, *span])
    builder.branch(top)

    outer = ir.Function(module, ir.FunctionType(_VOID, [_POINTER]), "take_ranges_from_c")
    builder = ir.IRBuilder(outer.append_basic_block())
    context.call_conv.call_function(builder, inner, types.none, [types.voidptr], outer.args)
    builder.ret_void()
    inner.linkage = outer.linkage = "internal"
    outer.attributes.add("noinline")
    return outer


@intrinsic(prefer_literal=True)
def _run(typing: Any, key: Any, args: Any, scratch: Any, plan: Any) -> Any:
    function = typing.resolve_value_type(_functions[key.literal_value])
    kinds = function.get_call_type(typing, (*args, scratch, types.int64, types.int64), {})

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        memory = context.make_array(scratch)(context, builder, values[2]).data
        *numbers, start, end, team = cgutils.unpack_tuple(builder, values[3])
        job = cgutils.make_anonymous_struct(builder, [_I64(0), values[1], memory, *numbers])
        taker = _taker(context, builder.module, job.type, function, kinds, scratch)
        address = builder.bitcast(cgutils.alloca_once_value(builder, job), _POINTER)

        def if_in_team(callee: Any, *given: Any) -> None:
            kind = ir.FunctionType(_VOID, [x.type for x in given]).as_pointer()
            with builder.if_then(builder.icmp_signed(">", team, _I64(1))):
                builder.call(builder.inttoptr(callee, kind), given)

        if_in_team(start, taker, address, builder.trunc(team, ir.IntType(32)))
        builder.call(taker, [address])
        if_in_team(end)

    return types.none(key, args, scratch, plan), emit


def parallel(function: Callable[..., None]) -> Callable[..., None]:
    """Makes a kernel of `function(*args, scratch, first, last)`, which does a range of tasks.

    The kernel takes `(args, scratch, plan)`. The plan is the size of one range's scratch memory,
    the first and the last task, the number of ranges, and the three numbers of a `team.Team`.
    """
    key = f"{function.__module__.rpartition('.')[2]}_{function.__qualname__}"
    _functions[key] = routine(function)

    def run(args: tuple[Any, ...], scratch: np.ndarray, plan: tuple[int, ...]) -> None:
        _run(key, args, scratch, plan)

    run.__qualname__ = key  # The cache keeps a file for each name.
    return kernel(run)
