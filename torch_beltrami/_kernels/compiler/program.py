"""One pass over memory, as straight-line code with loops over the channels.

In a program, a name is a number that stands for a value, and a slot one that stands for a tensor.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from .adjoint import in_order
from .simplify import simplified
from .terms import ANY, ONE, REDUCTIONS, WRAPPED, Term, add, inside, is_stored, make, where

Offset = tuple[int, int, int]

HERE: Offset = (0, 0, 0)


class Load(NamedTuple):
    """The options of a "load". `write` says what `ANY` gives beyond the border."""

    source: Any
    """A term, or in a program its slot."""
    family: int
    uniform: bool
    offset: Offset
    """Along z, y and x."""
    borders: Offset
    cells: tuple[int, ...]
    """As in `Field`."""


class Let(NamedTuple):
    name: int
    op: str
    arguments: tuple[int, ...]
    options: Any


class Store(NamedTuple):
    """To every sample of a tensor or of its current channel; or, if `summed`, added up."""

    slot: int
    name: int
    summed: bool
    row: int


class Reduction(NamedTuple):
    name: int
    op: str
    """One of `REDUCTIONS`."""
    part: int


class Loop(NamedTuple):
    """Over the channels of a family."""

    family: int
    body: tuple[Let | Store, ...]
    reductions: tuple[Reduction, ...]


Statement = Let | Store | Loop


class Output(NamedTuple):
    term: Term
    family: int
    summed: bool = False
    literal: bool = False
    """Whether its arithmetic must stay in the order that it was written in."""


class Program(NamedTuple):
    prologue: tuple[Statement, ...]
    """What is the same for a whole image."""
    body: tuple[Statement, ...]
    inputs: int
    """Slots count the inputs, and then the outputs."""
    summed: tuple[bool, ...]
    """For each output."""
    reach: Offset


def _moved(offset: Offset, axis: int, by: int) -> Offset:
    moved = list(offset)
    moved[axis] += by
    return moved[0], moved[1], moved[2]


def _with(values: Offset, axis: int, value: int) -> Offset:
    return _moved(values, axis, value - values[axis])


def _load(source: Term, offset: Offset, borders: Offset, rows: int) -> Term:
    offset = HERE if source.uniform else offset
    for axis, known in enumerate((1, rows, 1)):  # Loads that cannot differ become one.
        if borders[axis] == WRAPPED and 0 <= offset[axis] < known:
            borders = _with(borders, axis, ANY)
    cells = source.options.cells if source.op == "field" else HERE
    return make("load", options=Load(source, source.family, source.uniform, offset, borders, cells))


@cache
def at(x: Term, offset: Offset = HERE, rows: int = 1, borders: Offset = (ANY, ANY, ANY)) -> Term:
    """`x` that far away, in terms of loads alone. That many `rows` from here down do exist."""

    def exists(axis: int, by: int) -> Term:
        return ONE if axis == -2 and 0 <= by < rows else inside(axis, by)

    if x.op == "field" or is_stored(x):
        return _load(x, offset, borders, rows)
    if x.op in ("cut", "nonzero"):
        return at(x.args[-1], offset, rows, borders)
    if x.op == "inside":
        return exists(x.options[0], offset[x.options[0]] + x.options[1])
    if x.op == "move":
        there, axis = _moved(offset, *x.options), x.options[0]
        return where(exists(axis, there[axis]), at(x.args[0], there, rows, borders), 0)
    if x.op == "wrap":
        return at(
            x.args[0], _moved(offset, *x.options), rows, _with(borders, x.options[0], WRAPPED)
        )
    if x.op == "end":
        return _load(x.args[0], _with(offset, x.options[0], 0), _with(borders, *x.options), rows)
    if x.op == "blur":
        axis, borders = x.options[0], _with(borders, *x.options)
        return add(
            tap
            * add(_load(x.args[0], _moved(offset, axis, k), borders, rows) for k in sorted({i, -i}))
            for i, tap in enumerate(x.args[1:])
        )
    args = [at(argument, offset, rows, borders) for argument in x.args]
    return where(*args) if x.op == "where" else make(x.op, *args, options=x.options)


def sources(terms: Sequence[Term]) -> list[Term]:
    """The stored terms and the fields that these read."""
    loads = [x for x in in_order([at(x) for x in terms]) if x.op == "load"]
    return list(dict.fromkeys(x.options.source for x in loads))


@cache
def write(outputs: tuple[Output, ...], rows: int = 1, nearest: bool = False) -> Program:
    """For that many samples, one above another. Its inputs are the outputs' `sources`, in order.

    With `nearest`, a load beyond the border must give the nearest sample. Otherwise it may give
    anything.
    """
    slots = {x: i for i, x in enumerate(sources([output.term for output in outputs]))}
    rewritten = simplified if nearest and not outputs[0].literal else lambda x: x
    stores = [
        (slot, rewritten(at(output.term, (0, row, 0), rows)), output, row)
        for row in range(rows)
        for slot, output in enumerate(outputs, len(slots))
    ]
    order = in_order([root for _, root, _, _ in stores])
    names = {x: i for i, x in enumerate(order)}
    depth: dict[Term, int] = {}  # The loops that must have ended before a term is known.
    for x in order:
        depth[x] = max((depth[a] for a in x.args), default=0) + (x.op in REDUCTIONS)

    def let(x: Term) -> Let:
        options = (
            x.options._replace(source=slots[x.options.source]) if x.op == "load" else x.options
        )
        return Let(names[x], x.op, tuple(names[a] for a in x.args), options)

    known = {x for x in order if x.uniform}
    body: list[Statement] = []

    def compute(wanted: Sequence[Term], shared: bool) -> list[Let]:
        """The terms that `wanted` needs: the shared ones, or those of one channel."""
        needed: dict[Term, None] = {}

        def visit(x: Term) -> None:
            if x not in known and x not in needed:
                for argument in x.args:
                    visit(argument)
                needed[x] = None

        for x in wanted:
            visit(x)
        chosen = [x for x in needed if (x.family == 0) == shared]
        known.update(chosen if shared else ())
        return [let(x) for x in chosen]

    for level in range(max(depth.values()) + 1):
        for family in sorted({x.family for x in order} | {out.family for out in outputs})[::-1]:
            own = [s for s in stores if s[2].family == family and depth[s[1]] == level]
            sums = [
                x
                for x in order
                if x.op in REDUCTIONS and (x.options[0], depth[x]) == (family, level + 1)
            ]
            wanted = [root for _, root, _, _ in own] + [x.args[0] for x in sums]
            body += compute(wanted, shared=True)
            writes = [Store(slot, names[root], out.summed, row) for slot, root, out, row in own]
            if family and wanted:
                reductions = tuple(Reduction(names[x], x.op, names[x.args[0]]) for x in sums)
                body.append(Loop(family, (*compute(wanted, shared=False), *writes), reductions))
            else:
                body += writes
            known.update(sums)

    offsets = [x.options.offset for x in order if x.op == "load"]
    offsets += [_moved(HERE, *x.options) for x in order if x.op == "inside"]
    z, y, x_reach = (max((abs(offset[i]) for offset in offsets), default=0) for i in range(3))
    prologue = tuple(let(x) for x in order if x.uniform)
    summed = tuple(out.summed for out in outputs)
    return Program(prologue, tuple(body), len(slots), summed, (z, y, x_reach))
