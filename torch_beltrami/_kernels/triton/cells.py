"""Sums over the cells of a coarse grid, at any ratio of sizes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from . import launch
from .launch import Launch, Size, cdiv, kernel

_LANES = 1, 4, 16, 64


class Form(NamedTuple):
    lanes: int
    """The threads that share a cell. They read neighbouring samples of a row."""
    threads: int = 128


@triton.jit
def _edge(cell: tl.tensor, cells: tl.tensor, samples: tl.tensor) -> tl.tensor:
    return (2 * samples * cell + cells - 1) // (2 * cells)


@kernel
def _sums(
    x: tl.tensor,
    out: tl.tensor,
    depth: Size,
    height: Size,
    width: Size,
    through: Size,
    down: Size,
    across: Size,
    F: tl.constexpr,
) -> None:
    """A program takes neighbouring cells of one row of cells."""
    CELLS: tl.constexpr = F.threads // F.lanes
    blocks = tl.cdiv(across, CELLS)
    line, block = tl.program_id(0) // blocks, tl.program_id(0) % blocks
    plane, k, j = line // down // through, line // down % through, line % down
    i = block * CELLS + tl.arange(0, CELLS)
    columns = _edge(i, across, width)[:, None] + tl.arange(0, F.lanes)[None, :]
    end = tl.minimum(_edge(i + 1, across, width), width)[:, None]
    total = tl.zeros((CELLS, F.lanes), x.dtype.element_ty)
    for z in range(_edge(k, through, depth), _edge(k + 1, through, depth)):
        for y in range(_edge(j, down, height), _edge(j + 1, down, height)):
            row = x + ((plane * depth + z) * height + y) * width
            for step in range(0, tl.cdiv(width, across), F.lanes):
                total += tl.load(row + columns + step, columns + step < end, 0.0)
    tl.store(out + line * across + i, tl.sum(total, 1), i < across)


def _programs(planes: int, cells: list[int], form: Form) -> int:
    return planes * cells[0] * cells[1] * cdiv(cells[2] * form.lanes, form.threads)


def _cost(longest: int, form: Form) -> float:
    """The fewest lanes that read a cell's row at once."""
    return form.lanes if form.lanes >= longest else 1 / form.lanes + _LANES[-1]


def plan_sums(x: Tensor, coarse: Sequence[int]) -> Callable[[Tensor], Tensor]:
    shape = [*x.shape[:2], *coarse]
    size, cells = ([1, 1, *sides[2:]][-3:] for sides in (x.shape, shape))
    form = launch.cheapest([*map(Form, _LANES)], partial(_cost, cdiv(size[2], cells[2])))
    start = Launch(_sums, _programs(math.prod(shape[:2]), cells, form), *size, *cells, form=form)

    def sums(x: Tensor) -> Tensor:
        start([x.contiguous(), out := x.new_empty(shape)])
        return out

    return sums
