"""A pass as Triton source, with one sample for each thread, and running it."""

import hashlib
import linecache
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..compiler.program import Program, Statement
from .launch import kernel, launch

_BLOCK = 256
_SIZES, _PLACES, _STEPS = ("depth", "height", "width"), "zyx", ("height * width", "width", "1")
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<"}

_START = """\
    area = tl.cast(depth, INDEX) * height * width
    blocks, program = (area + BLOCK - 1) // BLOCK, tl.program_id(0).to(INDEX)
    image, i = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    exists, i = i < area, tl.minimum(i, area - 1)
    z, y, x = i // width // height, i // width % height, i % width
    zero = tl.zeros((BLOCK,), like.dtype.element_ty)
"""


@triton.jit
def _mirror(index: tl.tensor, n: tl.tensor) -> tl.tensor:
    index = tl.where(index < 0, -1 - index, index) % (2 * n)
    return tl.minimum(index, 2 * n - 1 - index)


def _load(slot: int, family: int, uniform: bool, offset: Sequence[int], mirrored: bool) -> str:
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
    if op in ("const", "number"):
        return f"tl.full((BLOCK,), {'N' * (op == 'number')}{options[0]!r}, zero.dtype)"
    if op == "inside":
        place, by = _PLACES[options[0]], options[1]
        return f"{place} >= {-by}" if by < 0 else f"{place} + {by} < {_SIZES[options[0]]}"
    return _load(*options) if op == "load" else f"tl.{op}({', '.join(args)})"


def _lines(statements: Sequence[Statement], in_loop: bool = False) -> Iterator[str]:
    for kind, *rest in statements:
        if kind == "let":
            yield f"v{rest[0]} = {_value(*rest[1:])}"
        elif kind == "store":
            address = f"t{rest[0]} + image * stride{rest[0]}{' + c * area' * in_loop} + i"
            yield f"tl.store({address}, v{rest[1]}, exists)"
        elif kind == "sum":
            yield f"tl.store(t{rest[0]} + program, tl.sum(tl.where(exists, v{rest[1]}, zero), 0))"
        else:
            family, body, reductions = rest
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
    arguments = ["like", *(f"t{i}" for i in slots), *(f"stride{i}" for i in slots), *_SIZES]
    arguments += [f"channels{i}" for i in range(1, families)]
    constants = [
        f"{name}: tl.constexpr" for name in (*(f"N{i}" for i in range(numbers)), "BLOCK", "INDEX")
    ]
    body = "".join(f"    {line}\n" for line in _lines((*program.prologue, *program.body)))
    rest = f"({', '.join(arguments + constants)}):\n{_START}{body}"
    name = f"pass_{hashlib.sha256(rest.encode()).hexdigest()[:12]}"
    # Triton reads a kernel's source, for which Python looks here first.
    source, file = f"def {name}{rest}", f"<{name}>"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    names = {"tl": tl, "_mirror": _mirror, "__name__": __name__}
    exec(compile(source, file, "exec"), names)
    return kernel(names[name], sizes=arguments[1 + len(slots) :])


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
    blocks = triton.cdiv(math.prod(size), _BLOCK)
    results = [like.new_empty(len(like), blocks) if x is None else x for x in outputs]
    tensors = [*inputs, *results]
    strides = [math.prod(x.shape[1:]) * (len(x) > 1) for x in tensors]
    constants = {f"N{i}": float(number) for i, number in enumerate(numbers)}
    function = _compile(program, len(channels), len(numbers))
    arguments = (results[0], *tensors, *strides, *size, *channels[1:])
    launch(function, len(like) * blocks, *arguments, BLOCK=_BLOCK, **constants)
    shape = (-1, *[1] * (like.ndim - 1))
    return [
        x.sum(1).view(shape) if given is None else x
        for x, given in zip(results, outputs, strict=True)
    ]
