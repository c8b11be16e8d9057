"""A group of recorded operations as one pass, and as the PyTorch code that checks it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compiler.adjoint import in_order
from ..compiler.program import Output, sources
from ..compiler.runner import Launch, Pass
from ..compiler.terms import ONE_CELL, Field, Term, make
from ..layout import owners
from .graph import Function, Node, mapped


class _Value(NamedTuple):
    """It counts the tensors that a group reads, and then the results of its operations."""

    place: int


class _Operation(NamedTuple):
    function: Function
    formula: Function
    args: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    like: int


class _Write(NamedTuple):
    place: int
    like: int
    dtype: torch.dtype
    summed: bool


@dataclass(frozen=True, eq=False)
class Group:
    """It holds no sizes. Its first tensors have no values, and give the shapes of its results.

    They differ only in their channels. The tensors that follow are read. Each of their axes may be
    shorter, and a sample then takes the value of the cell that it lies in.
    """

    likes: int
    operations: tuple[_Operation, ...]
    writes: tuple[_Write, ...]

    def evaluate(self, values: list[Any], apply: Callable[..., Any]) -> list[Any]:
        for operation in self.operations:
            given = operation.args, dict(operation.keywords)
            values.append(apply(operation, *mapped(lambda x: values[x.place], _Value, given)))
        return [values[x.place] for x in self.writes]


_interned = cache(Group)


def grouped(writes: list[Node]) -> tuple[Group, list[list[int]], list[Node]]:
    """The group that gives these nodes, the shapes of its first tensors, and what it reads."""
    reads: dict[Node, None] = {}
    inner: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node.stored and node not in writes:
            reads[node] = None
        elif node not in inner:
            for x in node.operands:
                visit(x)
            inner[node] = None

    for node in writes:
        visit(node)
    places = {x: _Value(i) for i, x in enumerate([*reads, *inner])}
    channels = list(dict.fromkeys(x.shape[1] for x in inner))

    def operation(x: Any) -> _Operation:
        args, keywords = mapped(places.get, Node, (x.args, tuple(x.keywords.items())))
        return _Operation(x.function, x.formula, args, keywords, channels.index(x.shape[1]))

    ends = [_Write(places[x].place, channels.index(x.shape[1]), x.dtype, x.summed) for x in writes]
    batch, _, *size = writes[0].whole
    group = _interned(len(channels), tuple(map(operation, inner)), tuple(ends))
    return group, [[batch, n, *size] for n in channels], list(reads)


def definition(*arguments: Any) -> list[Tensor]:
    """Takes a group's tensors, and then the group."""
    *tensors, group = arguments
    likes = tensors[: group.likes]

    def spread(x: Tensor) -> Tensor:
        for axis in range(2, x.ndim):
            x = x.index_select(axis, owners(x.shape[axis], likes[0].shape[axis], x.device))
        return x.expand(len(likes[0]), *x.shape[1:])

    def apply(operation: _Operation, args: Any, keywords: Any) -> Tensor:
        like = likes[operation.like]
        return operation.function(*args, **keywords).to(like.device).expand(like.shape)

    results = group.evaluate([*map(spread, tensors[group.likes :])], apply)
    pairs = zip(results, group.writes, strict=True)
    return [_summed(x, x.ndim) if write.summed else x.contiguous() for x, write in pairs]


def _summed(x: Tensor, ndim: int) -> Tensor:
    return x.flatten(2).sum(2).view(*x.shape[:2], *[1] * (ndim - 2))


def _with_numbers(terms: list[Term]) -> tuple[list[Term], list[float]]:
    """Constants become arguments, since some depend on sizes and would each compile a kernel."""
    new: dict[Term, Term] = {}
    numbers: list[float] = []
    for x in in_order(terms):
        new[x] = make(x.op, *(new[a] for a in x.args), options=x.options)
        if x.op == "const" and x.options[0] not in (0, 1):
            new[x] = make("number", options=(len(numbers),))
            numbers += x.options
    return [new[x] for x in terms], numbers


def plan(plan_pass: Callable[[Pass], tuple[Launch, int]], *arguments: Any) -> Function:
    """A kernel for the arguments of `definition`."""
    *tensors, group = arguments
    likes, given = tensors[: group.likes], tensors[group.likes :]
    shape, channels = likes[0].shape, list(dict.fromkeys([1, *(x.shape[1] for x in tensors)]))
    cells: list[int] = []

    def along(n: int, whole: int) -> int:
        cells.extend([n] * (1 < n < whole and n not in cells))
        return 0 if n == whole else ONE_CELL if n == 1 else 1 + cells.index(n)

    def field(place: int, x: Tensor) -> Term:
        axes = [0, 0, *map(along, x.shape[2:], shape[2:])][-3:]
        kind = channels.index(x.shape[1]), x.shape[1:].numel() == 1, tuple(axes)
        return make("field", options=Field(place, *kind))

    fields = [field(i, x) for i, x in enumerate(given)]
    terms, numbers = _with_numbers(group.evaluate(fields, lambda x, a, k: x.formula(*a, **k)))
    shapes = [likes[x.like].shape for x in group.writes]
    rows = list(zip(terms, shapes, group.writes, strict=True))
    outputs = tuple(Output(x, channels.index(s[1]), w.summed, literal=True) for x, s, w in rows)
    reads = [(x.options.place, given[x.options.place]) for x in sources(terms)]
    copied = [not x[0].is_contiguous() for _, x in reads]
    apart = [
        (len(x) > 1) * (x[0].numel() if c else x.stride(0))
        for (_, x), c in zip(reads, copied, strict=True)
    ]
    apart += [math.prod(s[1:]) for _, s, write in rows if not write.summed]
    task = Pass(outputs, tuple(shape), torch.float32, apart, channels, numbers, False, cells)
    launch, parts = plan_pass(task)
    results = [((*s[:2], parts) if write.summed else s, write.dtype) for _, s, write in rows]
    places = [(group.likes + i, c) for (i, _), c in zip(reads, copied, strict=True)]

    def kernel(*tensors: Tensor) -> Sequence[Tensor]:
        out = [tensors[0].new_empty(size, dtype=dtype) for size, dtype in results]
        launch([*(tensors[i].contiguous() if c else tensors[i] for i, c in places), *out])
        pairs = zip(out, group.writes, strict=True)
        return [_summed(x, len(shape)) if write.summed else x for x, write in pairs]

    return kernel
