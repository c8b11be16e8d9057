"""A pass as Triton source.

A thread computes a few samples that lie one above another, which share most of their loads and
much of their arithmetic. It loops over the channels, or over its share of them if there are many.
All tensors have one entry for each thread, so Triton has no layout to guess.
"""

import hashlib
import linecache
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from ..compiler.program import Let, Loop, Offset, Output, Statement, Store, write
from ..compiler.terms import ANY, FIRST, LAST, MIRRORED, ONE_CELL, WRAPPED
from .launch import as_number, kernel  # noqa: F401, since generated source calls the first

_SIZES, _PLACES, _STEPS = ("depth", "height", "width"), "zyx", ("height * width", "width", "1")
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<"}
_OPERATORS |= {"at_most": "<=", "equal": "=="}
_TYPES = {torch.float32: "tl.float32", torch.float64: "tl.float64"}

# The last strip of rows moves up until it fits, and stores only those that are its own.
_START = """\
program, thread = tl.program_id(0), tl.arange(0, F.threads)
image, block = program // blocks.to(tl.int32), program % blocks.to(tl.int32)
if F.interleaved:
    lane, place = thread % F.lanes, thread // F.lanes
else:
    lane, place = thread // (F.threads // F.lanes), thread % (F.threads // F.lanes)
place += block.to(width.dtype) * (F.threads // F.lanes)
area, strips = depth * height * width, tl.cdiv(height, F.rows)
exists, place = place < depth * strips * width, tl.minimum(place, depth * strips * width - 1)
z, top, x = place // width // strips, place // width % strips * F.rows, place % width
y = tl.minimum(top, height - F.rows)
i = (z * height + y) * width + x
"""


class Form(NamedTuple):
    """The constants that a pass is generated for."""

    rows: int
    """The samples of a thread."""
    lanes: int
    """The threads that share the channels of a sample."""
    threads: int
    ragged: bool
    """Whether some lanes may have one channel fewer than others."""
    interleaved: bool
    """Whether the channels are last in memory."""
    wide: bool
    """Whether offsets within an image take 64 bits."""


@triton.jit
def _mirror(index: tl.tensor, n: tl.tensor) -> tl.tensor:
    index = tl.where(index < 0, -1 - index, index) % (2 * n)
    return tl.minimum(index, 2 * n - 1 - index)


@triton.jit
def _over_lanes(x: tl.tensor, LEAST: tl.constexpr, F: tl.constexpr) -> tl.tensor:
    """The sum or the minimum of the threads that share a sample, in each of them."""
    AXIS: tl.constexpr = 1 if F.interleaved else 0
    if F.interleaved:
        x = tl.reshape(x, (F.threads // F.lanes, F.lanes))
    else:
        x = tl.reshape(x, (F.lanes, F.threads // F.lanes))
    joined = tl.min(x, AXIS, keep_dims=True) if LEAST else tl.sum(x, AXIS, keep_dims=True)
    return tl.reshape(tl.broadcast_to(joined, x.shape), (F.threads,))


@triton.jit
def _over_samples(
    at: tl.tensor, x: tl.tensor, step: tl.tensor, count: tl.tensor, F: tl.constexpr
) -> None:
    """Store the sums of that many lanes. The channels must not be last in memory."""
    lane = tl.arange(0, F.lanes)
    sums = tl.sum(tl.reshape(x, (F.lanes, F.threads // F.lanes)), 1)
    tl.store(at + lane * step, sums, lane < count)


class _Writer:
    """The lines of a kernel's body. Addresses and masks get names, and are written once."""

    def __init__(self, form: Form) -> None:
        self.form, self.indent = form, "    "
        self.lines: list[str] = []
        self.names: dict[str, str] = {}
        self.sums: dict[int, list[str]] = {}

    def add(self, text: str) -> None:
        self.lines += [self.indent + line for line in text.splitlines()]

    def named(self, text: str) -> str:
        if text not in self.names:
            self.names[text] = f"s{len(self.lines)}"
            self.add(f"{self.names[text]} = {text}")
        return self.names[text]

    def distance(self, by: int, place: str, size: str, border: int) -> str:
        """To the sample that stands for the one `by` away."""
        if border in (FIRST, LAST):
            return f"-{place}" if border == FIRST else f"({size} - 1 - {place})"
        if border == WRAPPED and abs(by) == 1:
            at_end = f"{place} == {f'{size} - 1' if by > 0 else 0}"
            return f"tl.where({at_end}, {by} * (1 - {size}), {by})"
        if border == WRAPPED:
            return f"(({place} + {by} + {abs(by)} * {size}) % {size} - {place})"
        if border == MIRRORED:
            return f"(_mirror({place} + {by}, {size}) - {place})"
        if by < 0:
            return f"tl.maximum(-{place}, {by})"
        within = place == "y" and by < self.form.rows
        return str(by) if within else f"tl.minimum({size} - 1 - {place}, {by})"

    def address(
        self, slot: int, family: int, offset: Offset, borders: Offset = (ANY, ANY, ANY)
    ) -> str:
        """Built up axis by axis, so that neighbours share all but the last addition."""
        scale = f" * channels{family}" if family and self.form.interleaved else ""
        own = "" if not family else " + c" if self.form.interleaved else " + c * area"
        at = self.named(f"t{slot} + (i{scale}{own})")
        for by, place, size, step, border in zip(
            offset, _PLACES, _SIZES, _STEPS, borders, strict=True
        ):
            if by or border in (FIRST, LAST):
                move = self.named(f"{self.distance(by, place, size, border)} * {step}{scale}")
                at = self.named(f"{at} + {move}")
        return at

    def cell_address(
        self, slot: int, family: int, offset: Offset, borders: Offset, cells: Any
    ) -> str:
        index = "c" if family else "0"
        for by, place, size, border, k in zip(offset, _PLACES, _SIZES, borders, cells, strict=True):
            at = f"({place} + {self.distance(by, place, size, border)})" if by else place
            if k == 0:
                index = f"({index}) * {size} + {at}"
            elif k != ONE_CELL:
                cell = self.named(f"(2 * {at} + 1) * cells{k} // (2 * {size})")
                index = f"({index}) * cells{k} + {cell}"
        return f"t{slot} + (0 * i + {index})"

    def value(self, op: str, names: Sequence[int], options: Any) -> str:
        args = [f"v{name}" for name in names]
        if op in _OPERATORS:
            return f" {_OPERATORS[op]} ".join(args)
        if op == "const":
            return f"tl.full(zero.shape, {options[0]!r}, zero.dtype)"
        if op == "number":
            return f"zero + as_number(number{options[0]}, zero)"
        if op == "inside":
            place, by = _PLACES[options[0]], options[1]
            return f"{place} >= {-by}" if by < 0 else f"{place} < {_SIZES[options[0]]} - {by}"
        if op != "load":
            return f"tl.{op}({', '.join(args)})"
        slot, family, uniform, offset, borders, cells = options
        if uniform:
            return f"zero + tl.load(t{slot})"
        if any(cells):
            return (
                f"tl.load({self.cell_address(slot, family, offset, borders, cells)}).to(zero.dtype)"
            )
        return f"tl.load({self.address(slot, family, offset, borders)}).to(zero.dtype)"

    def store(self, x: Store, family: int) -> None:
        mask = self.named(f"exists & (y + {x.row} >= top)")
        if self.form.ragged if family else self.form.lanes > 1:
            mask = self.named(f"{mask} & {'mine' if family else '(lane == 0)'}")
        if x.summed:
            self.sums.setdefault(x.slot, []).append(f"tl.where({mask}, v{x.name}, zero)")
        else:
            self.add(f"tl.store({self.address(x.slot, family, (0, x.row, 0))}, v{x.name}, {mask})")

    def loop(self, family: int, body: Sequence[Statement], reductions: Any) -> None:
        (_, lanes, _, ragged, *_), outer = self.form, dict(self.names)
        for name, op, _ in reductions:
            self.add(f"v{name} = zero" + " + float('inf')" * (op == "least"))
        self.add(f"for first in range(0, channels{family}, {lanes}):")
        self.indent += "    "
        self.add("c = first + lane" if lanes > 1 else "c = first")
        self.add(f"mine = c < channels{family}\nc = tl.where(mine, c, 0)" * ragged)
        self.statements(body, family)
        for slot in dict.fromkeys(x.slot for x in body if isinstance(x, Store) and x.summed):
            at, parts = f"t{slot} + first * blocks + block", " + ".join(self.sums.pop(slot))
            self.add(f"_over_samples({at}, {parts}, blocks, channels{family} - first, F)")
        for name, op, part in reductions:
            addend = f"tl.where(mine, v{part}, 0)" if ragged else f"v{part}"
            joined = f"tl.minimum(v{name}, v{part})" if op == "least" else f"v{name} + {addend}"
            self.add(f"v{name} = {joined}")
        self.indent, self.names = self.indent[4:], outer
        for name, op, _ in reductions if lanes > 1 else ():
            self.add(f"v{name} = _over_lanes(v{name}, {op == 'least'}, F)")

    def statements(self, statements: Sequence[Statement], family: int = 0) -> None:
        for x in statements:
            if isinstance(x, Let):
                self.add(f"v{x.name} = {self.value(*x[1:])}")
            elif isinstance(x, Loop):
                self.loop(*x)
            else:
                self.store(x, family)


@cache
def generate(
    outputs: tuple[Output, ...],
    families: int,
    cells: int,
    numbers: int,
    dtype: torch.dtype,
    form: Form,
) -> Any:
    """The kernel of a pass.

    It takes the tensors, their strides over the images, the sizes, the channels of each family but
    the first, the numbers of cells, the programs for each image, the numbers, and the form.
    """
    program, writer = write(outputs, form.rows, nearest=True), _Writer(form)
    slots = range(program.inputs + len(program.summed))
    sizes = [*_SIZES, *(f"channels{i}" for i in range(1, families))]
    sizes += [f"cells{k + 1}" for k in range(cells)]
    integers = [*(f"stride{i}" for i in slots), *sizes, "blocks"]
    arguments = [*(f"t{i}" for i in slots), *(f"{name}: tl.int64" for name in integers)]
    arguments += [*(f"number{i}" for i in range(numbers)), "F: tl.constexpr"]
    for size in () if form.wide else sizes:
        writer.add(f"{size} = {size}.to(tl.int32)")
    writer.add(f"{_START}zero = tl.zeros((F.threads,), {_TYPES[dtype]})")
    for slot in slots:
        writer.add(f"t{slot} += image * stride{slot}")
    writer.statements((*program.prologue, *program.body))
    for slot, parts in writer.sums.items():
        writer.add(f"tl.store(t{slot} + block, tl.sum({' + '.join(parts)}, 0))")
    rest = f"({', '.join(arguments)}):\n" + "".join(f"{line}\n" for line in writer.lines)
    name = f"pass_{hashlib.sha256(rest.encode()).hexdigest()[:12]}"
    # Triton reads a kernel's source, for which Python looks here first.
    source, file = f"def {name}{rest}", f"<{name}>"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    exec(compile(source, file, "exec"), names := dict(globals()))
    return kernel(names[name])
