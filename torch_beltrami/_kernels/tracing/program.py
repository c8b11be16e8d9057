"""A recorded function as a list of passes and PyTorch calls, which is replayed for each call."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import Function, Node, Recorder, found, mapped
from .passes import definition, grouped


class _Slot(NamedTuple):
    """Stands for a tensor among the arguments of a call."""

    place: int


class _Step(NamedTuple):
    function: Callable[..., Sequence[Tensor]]
    reads: list[Node]
    writes: list[Node]


def _needed(nodes: list[Node], results: list[Node]) -> list[Node]:
    """Those that the results depend on. What a call or the caller takes is marked as stored."""
    needed = set(results)
    for node in reversed(nodes):
        if node in needed:
            needed.update(node.operands)
    for node in needed:
        for x in node.operands if node.formula is None else ():
            x.stored = True
        node.stored |= node.formula is None or node in results
    return [node for node in nodes if node in needed]


def _in_groups(nodes: list[Node]) -> Iterator[list[Node]]:
    """The stored nodes in order. A pass also writes the later ones that it can on the same grid."""

    @cache
    def sources(node: Node) -> frozenset[Node]:
        return frozenset().union(*([x] if x.stored else sources(x) for x in node.operands))

    def grid(node: Node) -> tuple[int, ...]:
        return node.whole[0], *node.whole[2:]

    pending = [x for x in nodes if x.stored and x.function is not None]
    while pending:
        # A sum is known only after its pass.
        group, later = pending[:1], set(pending[not pending[0].summed :])
        for node in pending[1:] if group[0].formula else ():
            if node.formula and grid(node) == grid(group[0]) and later.isdisjoint(sources(node)):
                group.append(node)
                later -= set() if node.summed else {node}
        pending = [x for x in pending if x not in group]
        yield group


def _call(node: Node) -> _Step:
    reads = node.operands
    template = mapped(lambda x: _Slot(reads.index(x)), Node, (node.args, node.keywords))

    def call(*tensors: Tensor) -> list[Tensor]:
        args, keywords = mapped(lambda x: tensors[x.place], _Slot, template)
        return [node.function(*args, **keywords)]

    return _Step(call, reads, [node])


def _uploaded(constants: dict[Node, Tensor], device: torch.device) -> dict[Node, Tensor]:
    """With one copy for each type."""
    result: dict[Node, Tensor] = {}
    for _, alike in groupby(sorted(constants, key=lambda x: str(x.dtype)), lambda x: x.dtype):
        parts = {node: constants[node].flatten() for node in alike}
        moved = torch.cat([*parts.values()]).to(device).split([*map(len, parts.values())])
        result |= {node: x.view(node.shape) for node, x in zip(parts, moved, strict=True)}
    return result


class Program:
    """`function(*args)`, as a function of the tensors in `args`, for others of the same shapes."""

    def __init__(self, function: Function, args: Any, run: Function) -> None:
        """`run(name, definition, option, *tensors)` calls a kernel."""
        recorder, device = Recorder(run), found(Tensor, args)[0].device
        self._inputs, self._result = recorder.record(function, args)
        results = found(Node, self._result)
        nodes = _needed(recorder.nodes, results)
        constants = {x: recorder.constants[x] for x in nodes if x in recorder.constants}
        self._constants, self._device = _uploaded(constants, device), device
        steps = [self._pass(x, run) if x[0].formula else _call(x[0]) for x in _in_groups(nodes)]
        last = {x: step for step in steps for x in step.reads if x not in results}
        self._steps = [(step, [x for x in {*step.reads} if last.get(x) is step]) for step in steps]

    def _pass(self, writes: list[Node], run: Function) -> _Step:
        group, shapes, reads = grouped(writes)
        likes = [
            torch.empty((), dtype=torch.float32, device=self._device).expand(x) for x in shapes
        ]
        return _Step(partial(run, "group", definition, group, *likes), reads, writes)

    def __call__(self, tensors: Sequence[Tensor]) -> Any:
        values = self._constants | dict(zip(self._inputs, tensors, strict=True))
        for (function, reads, writes), spent in self._steps:
            values.update(zip(writes, function(*[values[x] for x in reads]), strict=True))
            for node in spent:
                del values[node]
        return mapped(values.__getitem__, Node, self._result)
