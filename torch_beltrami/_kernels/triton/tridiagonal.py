"""The batched solve and the sweeps of formulas: their kernels, tiles and launches."""

import math
from functools import partial
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..compiler.plan import Sweep
from ..layout import solve_broadcast
from . import scans
from .launch import kernel, launch
from .partition import is_long, partitioned
from .scans import find_pivots, find_solution

_TILE = 1024
_WIDEST = 16
_ROWS = 4
_COLUMNS = 8  # Side by side they fill one 32-byte memory transaction.

_entry = partial(
    kernel, sizes=("n", "systems", "step", "gap", "channels", "slices", "each", "apart")
)


class _Form(NamedTuple):
    length: int
    width: int
    form: int
    gained: bool = False
    factor: float = 1.0
    share: float = 0.0


@triton.jit
def _systems(systems: tensor, F: tl.constexpr, INDEX: tl.constexpr) -> tl.tuple:
    """This program's slice of the tensor, and its systems in that slice."""
    tiles, program = (systems + F.width - 1) // F.width, tl.program_id(0).to(INDEX)
    return program // tiles, (program % tiles * F.width + tl.arange(0, F.width))[None, :]


@_entry
def factorise(
    lower: tensor, middle: tensor, upper: tensor, inverse: tensor, n: tensor, systems: tensor,
    step: tensor, gap: tensor, F: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    matrix, system = _systems(systems, F, INDEX)
    at = matrix * n * systems + system * gap
    find_pivots(
        (lower + at, middle + at, upper + at), inverse + at, step, n, system < systems, F, INDEX
    )


@_entry
def substitute(
    lower: tensor, inverse: tensor, upper: tensor, rhs: tensor, out: tensor, n: tensor,
    systems: tensor, step: tensor, gap: tensor, channels: tensor, slices: tensor, F: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:  # fmt: skip
    own, system = _systems(systems, F, INDEX)
    matrix = own // (channels * slices) * slices + own % slices
    at, start = matrix * n * systems + system * gap, own * n * systems + system * gap
    bands, values = (lower + at, inverse + at, upper + at), (rhs + start, rhs + start, out + start)
    find_solution(bands, inverse + at, values, step, n, system < systems, F, INDEX)


@_entry
def sweep(
    rhs: tensor, weights: tensor, gain: tensor, base: tensor, out: tensor, inverse: tensor,
    n: tensor, systems: tensor, step: tensor, gap: tensor, channels: tensor, slices: tensor,
    each: tensor, apart: tensor, F: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """Both in one launch. `each` is one if the gain varies, and `apart` its stride over images."""
    matrix, system = _systems(systems, F, INDEX)
    image, area = matrix // slices, tl.cast(slices, INDEX) * n * systems
    at, live = matrix % slices * n * systems + system * gap, system < systems
    bands = (gain + image * apart + at * each, step * each, weights + image * area + at)
    find_pivots(bands, inverse + image * area + at, step, n, live, F, INDEX)
    tl.debug_barrier()
    for c in range(channels):
        start = (image * channels + c) * area + at
        values = (rhs + start, base + start, out + start)
        find_solution(bands, inverse + image * area + at, values, step, n, live, F, INDEX)


class _Tiles(NamedTuple):
    """How (before, n, after) is cut up."""

    sizes: tuple[int, int, int, int]
    """n, the systems of a slice, and the distances between their rows and between them."""
    slices: int
    shape: tuple[int, int]
    programs: int


def _tiles(before: int, n: int, after: int, along_rows: bool) -> _Tiles:
    slices, systems, step, gap = (1, before, 1, n) if along_rows else (before, after, after, 1)
    longest = _TILE // (_ROWS if along_rows else _COLUMNS)
    length = min(triton.next_power_of_2(n), longest)
    width = min(triton.next_power_of_2(systems), _TILE // length, _WIDEST)
    return _Tiles(
        (n, systems, step, gap), slices, (length, width), slices * triton.cdiv(systems, width)
    )


def _solve_arranged(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool
) -> Tensor:
    """Solve along axis 3 of `rhs`, (B, C, P, n, Q), with bands (B, 1, P, n, Q)."""
    lower, middle, upper, rhs = (x.contiguous() for x in (lower, middle, upper, rhs))
    images, channels, before, n, after = rhs.shape
    sizes, slices, shape, programs = _tiles(before, n, after, after == 1)
    inverse, out = torch.empty_like(middle), torch.empty_like(rhs)
    form = _Form(*shape, (scans.ROW_SUMS if row_sums else scans.DIAGONAL).value)
    launch(factorise, images * programs, lower, middle, upper, inverse, *sizes, F=form)
    arguments = (lower, inverse, upper, rhs, out, *sizes, channels, slices)
    launch(substitute, images * channels * programs, *arguments, F=form)
    return out


def solve(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    if rhs.is_complex():
        return NotImplemented
    if is_long(rhs, dim):
        lines = [x.movedim(dim, -1) for x in (lower, middle, upper, rhs)]
        return partitioned(solve, lines, row_sums).movedim(-1, dim).contiguous()
    return solve_broadcast(_solve_arranged, (lower, middle, upper), rhs, dim, row_sums)


def suits(u: Tensor) -> bool:
    """Whether the sweeps of a formula would keep the device busy."""
    return not any(is_long(u, axis) for axis in range(2, u.ndim))


def run_sweep(task: Sweep) -> None:
    rhs, gain, axis = task.rhs, task.gain, task.axis
    before, after = math.prod(rhs.shape[2:axis]), math.prod(rhs.shape[axis:][1:])
    sizes, slices, shape, programs = _tiles(before, rhs.shape[axis], after, axis == -1)
    kind = (scans.ON_FACES if task.on_faces else scans.ON_SAMPLES).value
    form = _Form(
        *shape, kind, gain is not None, task.factor, 0.0 if task.base is None else task.share
    )
    gain, base = rhs if gain is None else gain, rhs if task.base is None else task.base
    tensors = (rhs, task.weights, gain, base, task.out, torch.empty_like(task.weights))
    each = gain.numel() // len(gain)
    strides = (int(each > 1), each * (len(gain) > 1))
    launch(sweep, len(rhs) * programs, *tensors, *sizes, rhs.shape[1], slices, *strides, F=form)
