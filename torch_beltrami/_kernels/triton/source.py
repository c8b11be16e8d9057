"""A pass as Triton source, with one sample for each thread, and running it."""

import hashlib
import linecache
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import triton
import triton.language as tl

from ..compiler.program import Let, Load, Loop, Program, Statement
from ..compiler.runner import Launch, Pass
from .launch import ENOUGH_PROGRAMS, as_argument, as_number, kernel, launcher

_BLOCK, _WARP = 256, 32
_MANY_CHANNELS = 8  # A program loops over the channels, so from this many one warp has enough work.
_SIZES, _PLACES, _STEPS = ("depth", "height", "width"), "zyx", ("height * width", "width", "1")
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<"}

_START = """\
    area = depth * height * width
    blocks, program = (area + BLOCK - 1) // BLOCK, tl.program_id(0).to(tl.int64)
    image, i = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    exists, i = i < area, tl.minimum(i, area - 1)
    z, y, x = i // width // height, i // width % height, i % width
    zero = tl.zeros((BLOCK,), t0.dtype.element_ty)
"""


@triton.jit
def _mirror(index: tl.tensor, n: tl.tensor) -> tl.tensor:
    index = tl.where(index < 0, -1 - index, index) % (2 * n)
    return tl.minimum(index, 2 * n - 1 - index)


def _load(load: Load) -> str:
    slot, family, uniform, offset, mirrored = load
    start = f"t{slot} + image * stride{slot}" + " + c * area" * bool(family)
    if uniform:
        return f"zero + tl.load({start})"
    axes = [axis for axis in zip(offset, _PLACES, _SIZES, _STEPS, strict=True) if axis[0]]
    if mirrored:
        moves = "".join(f" + (_mirror({p} + {by}, {n}) - {p}) * {step}" for by, p, n, step in axes)
        return f"tl.load({start} + i{moves})"
    moves = "".join(f" + {by} * {step}" for by, _, _, step in axes)
    return f"tl.load({start} + {f'tl.minimum(tl.maximum(i{moves}, 0), area - 1)' if axes else 'i'})"


def _value(op: str, names: Sequence[int], options: Any) -> str:
    args = [f"v{name}" for name in names]
    if op in _OPERATORS:
        return f" {_OPERATORS[op]} ".join(args)
    if op == "const":
        return f"tl.full((BLOCK,), {options[0]!r}, zero.dtype)"
    if op == "number":
        return f"zero + as_number(number{options[0]}, t0)"
    if op == "inside":
        place, by = _PLACES[options[0]], options[1]
        return f"{place} >= {-by}" if by < 0 else f"{place} + {by} < {_SIZES[options[0]]}"
    return _load(options) if op == "load" else f"tl.{op}({', '.join(args)})"


def _lines(statements: Sequence[Statement], in_loop: bool = False) -> Iterator[str]:
    for x in statements:
        if isinstance(x, Let):
            yield f"v{x.name} = {_value(x.op, x.arguments, x.options)}"
        elif not isinstance(x, Loop) and x.summed:
            yield f"tl.store(t{x.slot} + program, tl.sum(tl.where(exists, v{x.name}, zero), 0))"
        elif not isinstance(x, Loop):
            address = f"t{x.slot} + image * stride{x.slot}{' + c * area' * in_loop} + i"
            yield f"tl.store({address}, v{x.name}, exists)"
        else:
            family, body, reductions = x
            for name, op, _ in reductions:
                yield f"v{name} = zero" + " + float('inf')" * (op == "least")
            yield f"for c in range(channels{family}):"
            yield from (f"    {line}" for line in _lines(body, True))
            for name, op, part in reductions:
                join = "v{} + v{}" if op == "total" else "tl.minimum(v{}, v{})"
                yield f"    v{name} = {join.format(name, part)}"


@cache
def _compile(program: Program, families: int, numbers: int) -> Any:
    slots = range(program.inputs + len(program.summed))
    sizes = [*(f"stride{i}" for i in slots), *_SIZES, *(f"channels{i}" for i in range(1, families))]
    arguments = [*(f"t{i}" for i in slots), *(f"{name}: tl.int64" for name in sizes)]
    arguments += [*(f"number{i}" for i in range(numbers)), "BLOCK: tl.constexpr"]
    body = "".join(f"    {line}\n" for line in _lines((*program.prologue, *program.body)))
    rest = f"({', '.join(arguments)}):\n{_START}{body}"
    name = f"pass_{hashlib.sha256(rest.encode()).hexdigest()[:12]}"
    # Triton reads a kernel's source, for which Python looks here first.
    source, file = f"def {name}{rest}", f"<{name}>"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    names = {"tl": tl, "_mirror": _mirror, "as_number": as_number, "__name__": __name__}
    exec(compile(source, file, "exec"), names)
    return kernel(names[name])


def plan_pass(task: Pass) -> tuple[Launch, int]:
    size, images = [1, 1, *task.shape[2:]][-3:], task.shape[0]
    area = math.prod(size)
    block = _BLOCK
    if images * area < ENOUGH_PROGRAMS * _BLOCK:
        block = _WARP if max(task.channels) >= _MANY_CHANNELS else _BLOCK // 2
    blocks = triton.cdiv(area, block)
    function = _compile(task.program, len(task.channels), len(task.numbers))
    numbers = [as_argument(x, task.dtype) for x in task.numbers]
    fixed = (*task.all_strides(blocks), *size, *task.channels[1:], *numbers)
    return launcher(
        function, images * blocks, *fixed, BLOCK=block, num_warps=max(block // 64, 1)
    ), blocks
