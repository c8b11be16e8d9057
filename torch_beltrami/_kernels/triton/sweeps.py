"""The kernels that solve tridiagonal systems along an axis, each in one launch.

Pivots never go to memory. A system of several tiles is visited there and back. The way there only
notes what enters each tile, and from that the way back finds the tile's pivots and solution.
"""

# mypy: disable-error-code="assignment"
# The tuples of a kernel grow, and Triton allows no annotation that would say so.

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..compiler.runner import Sweep
from . import chunks, scans
from .launch import Launch, Size, as_argument, as_number, kernel
from .partition import is_long
from .tiles import Kind, Systems


@triton.jit
def _from_weights(
    matrix: tl.tuple, at: tensor, exists: tensor, chunk: tl.tuple, zero: tensor, F: tl.constexpr
) -> tl.tuple:
    """The rows of I − gain · div(K δ), which sum to one; and the gains."""
    weights, gain, factor = matrix
    first, step, top, left = chunk
    own = chunks.load(weights + at, exists, zero, F)
    face = tl.load(weights + first - step, (top > 0) & (left > 0), 0.0)
    if not F.kind.on_faces:
        face = tl.where(top > 0, face + own[0], 0)
        after = tl.load(weights + first + F.length * step, F.length < left, 0.0)
    if F.kind.gain_varies:
        gains = chunks.load(gain + at, exists, zero, F)
    else:
        gains, one = (), zero + (tl.load(gain) if F.kind.gained else 1)
        for _ in tl.static_range(F.length):
            gains += (one,)
    lower, middle, upper, unit = (), (), (), zero + 1
    for k in tl.static_range(F.length):
        scale = gains[k] * factor
        lower, middle, face = lower + (scale * face,), middle + (unit,), own[k]
        if not F.kind.on_faces:
            face += own[k + 1] if k + 1 < F.length else after
        face = tl.where(k + 1 < left, face, 0)
        upper += (scale * face,)
    return lower, middle, upper, gains


@triton.jit
def _from_bands(
    matrix: tl.tuple, at: tensor, exists: tensor, chunk: tl.tuple, zero: tensor, F: tl.constexpr
) -> tl.tuple:
    """The rows, with those of the identity beyond the system; and the least middle entry."""
    below = chunks.load(matrix[0] + at, exists, zero, F)
    own = chunks.load(matrix[1] + at, exists, zero, F)
    above, top, left = chunks.load(matrix[2] + at, exists, zero, F), chunk[2], chunk[3]
    lower, middle, upper, least = (), (), (), zero + 1
    for k in tl.static_range(F.length):
        lower += (-below[k] if k else tl.where(top > 0, -below[0], 0),)
        middle += (tl.where(k < left, own[k], 1),)
        upper += (tl.where(k + 1 < left, -above[k], 0),)
        least = tl.minimum(least, middle[k])
    return lower, middle, upper, least


@triton.jit
def _noted(at: tensor, exists: tensor, zero: tensor, F: tl.constexpr) -> tensor:
    return tl.load(at, exists, 0.0) if F.looped else zero


@triton.jit
def _locate(thread: tensor, tile: tensor, sizes: tl.tuple, F: tl.constexpr) -> tl.tuple:
    """A thread's line, its group of channels, and its first unknown's offset and row."""
    n, after, systems, channels, groups, blocks = sizes
    own = thread // F.chunks if F.along else thread % F.beside
    line = (tl.program_id(0) % blocks) * (F.threads // F.chunks) + own
    if F.interleaved:
        system, group = line // groups, line % groups
    else:
        system, group = line % systems, line // systems
    top = (tile * F.chunks + thread // F.beside % F.chunks) * F.length
    first = system * n + top if F.along else (system // after * n + top) * after + system % after
    return line, tl.where(line < systems * groups, group, channels), first, top


@triton.jit
def _solve(
    matrix: tl.tuple, rhs: tensor, base: tensor, out: tensor, notes: tensor, share: tensor,
    given: tl.tuple, zero: tensor, BANDS: tl.constexpr, F: tl.constexpr,
) -> None:  # fmt: skip
    """All pointers are to the program's image. A line is a system for one group of channels."""
    INDEX: tl.constexpr = tl.int64 if F.wide else tl.int32
    n, after, systems = given[0].to(INDEX), given[1].to(INDEX), given[2].to(INDEX)
    channels, groups = given[3].to(INDEX), given[4].to(INDEX)
    sizes = (n, after, systems, channels, groups, given[5].to(INDEX))
    area, step, LINES = n * systems, 1 if F.along else after, F.threads // F.chunks
    tiles, rounds = tl.cdiv(n, F.length * F.chunks) if F.looped else 1, tl.cdiv(channels, groups)
    notes += tl.program_id(0).to(tl.int64) * (tiles + 1) * (1 + 2 * rounds) * LINES
    number = scans.chunk_number(F)
    for visit in range(2 * tiles - 1):
        tile = tl.minimum(visit, 2 * tiles - 2 - visit) if F.looped else 0
        line, group, first, top = _locate(tl.arange(0, F.threads), tile, sizes, F)
        chunk = (first, step, top, tl.where(group < channels, n - top, 0))
        here = notes + tile * (1 + 2 * rounds) * LINES + line % LINES
        ahead = here + (1 + 2 * rounds) * LINES
        entered = number == tl.where(tile > 0, 0, -1)
        leaves = number == tl.where(visit < tiles - 1, F.chunks - 1, -1)
        owner, k = chunks.slots(F)
        lines, own, start, row = _locate(owner, tile, sizes, F)
        at = start + (k if F.along else tl.minimum(k, F.length - 1)) * step

        carry = _noted(here, entered, zero, F)
        exists = (k < F.length) & (k < tl.where(own < channels, n - row, 0))
        if BANDS:
            lower, middle, upper, least = _from_bands(matrix, at, exists, chunk, zero, F)
            # Where a row's sum is not positive, a state of zero could meet a pivot of zero.
            origin = tl.where(least > 0, zero, 1) if F.kind.row_sums else None
        else:
            lower, middle, upper, gains = _from_weights(matrix, at, exists, chunk, zero, F)
            origin = None
        scales, downs, ups, carry = scans.factorise(lower, middle, upper, carry, origin, F)
        if F.looped:
            tl.store(ahead, carry, leaves)
        if F.kind.scaled:
            plain, scales = scales, ()
            for j in tl.static_range(F.length):
                scales += (plain[j] * gains[j],)

        for round_ in range(rounds):
            note, c = (1 + 2 * round_) * LINES, round_ * groups
            if F.along:
                moving, offsets = c * area, tl.where(exists, lines * n + row + k, channels * area)
                found = offsets < tl.minimum(groups, channels - c) * area
            else:
                moving = start * channels + own + c if F.interleaved else start + (own + c) * area
                stride = step * channels if F.interleaved else step
                if F.threads > 256:
                    # This adds zero. Each multiple of a stride that is known to be fixed keeps two
                    # registers, and such large programs have none to spare.
                    stride += c >> 31
                offsets = tl.minimum(k, F.length - 1) * stride
                found = (k < F.length) & (k < tl.where(own + c < channels, n - row, 0))
            values = chunks.load(rhs + moving + offsets, found, zero, F)
            values = scans.forwards(values, scales, downs, _noted(here + note, entered, zero, F), F)
            if F.looped:
                tl.store(ahead + note, values[F.length - 1], leaves)
            if visit >= tiles - 1:
                followed = number == tl.where(visit >= tiles, F.chunks - 1, -1)
                following = _noted(ahead + note + LINES, followed, zero, F)
                solution = scans.backwards(values, ups, following, F)
                result = chunks.stack(solution, F)
                if F.kind.based:
                    result = (
                        result + tl.load(base + moving + offsets, found).to(zero.dtype)
                    ) * share
                tl.store(out + moving + offsets, result, found)
                if F.looped:
                    tl.store(here + note + LINES, solution[0], number == 0)
        if F.looped:
            tl.debug_barrier()  # The next visit reads what other threads of this program noted.


@kernel
def sweep(
    rhs: tensor, weights: tensor, gain: tensor, base: tensor, out: tensor, notes: tensor, n: Size,
    after: Size, systems: Size, channels: Size, groups: Size, blocks: Size, apart: Size,
    factor: tensor, share: tensor, F: tl.constexpr,
) -> None:  # fmt: skip
    """As `runner.Sweep` describes it. `apart` is the gain's stride over the images."""
    zero = tl.zeros((F.threads,), tl.float64 if F.double else tl.float32)
    image = (tl.program_id(0) // blocks.to(tl.int32)).to(tl.int64)
    matrix = (weights + image * n * systems, gain + image * apart, as_number(factor, zero))
    at, sizes = image * channels * n * systems, (n, after, systems, channels, groups, blocks)
    share = as_number(share, zero)
    _solve(matrix, rhs + at, base + at, out + at, notes, share, sizes, zero, False, F)


@kernel
def banded(
    rhs: tensor, lower: tensor, middle: tensor, upper: tensor, out: tensor, notes: tensor, n: Size,
    after: Size, systems: Size, channels: Size, groups: Size, blocks: Size, F: tl.constexpr,
) -> None:  # fmt: skip
    zero = tl.zeros((F.threads,), middle.dtype.element_ty)
    start = (tl.program_id(0) // blocks.to(tl.int32)).to(tl.int64) * n * systems
    matrix, at = (lower + start, middle + start, upper + start), start * channels
    sizes = (n, after, systems, channels, groups, blocks)
    _solve(matrix, rhs + at, out + at, out + at, notes, 1, sizes, zero, True, F)


def plan(
    kernel: Any, systems: Systems, kind: Kind, dtype: torch.dtype, *numbers: float
) -> Callable[[Sequence[Any]], None]:
    """A function of one of these kernels' tensors up to `out`, of which some may be None."""
    form, (images, channels, before, n, after, _) = systems.choose(kind, dtype), systems
    blocks, notes = systems.blocks(form), systems.notes(form)
    sizes = n, after, before * after, channels, systems.groups(form), blocks
    start = Launch(kernel, images * blocks, *sizes, *numbers, form=form)

    def launch(tensors: Sequence[Any]) -> None:
        spare = tensors[1].new_empty(notes, dtype=dtype) if form.looped else tensors[1]
        start([spare if x is None else x for x in (*tensors, spare)])

    return launch


def suits(u: Tensor) -> bool:
    """Whether the sweeps of a formula would keep the device busy."""
    return not any(is_long(u, axis) for axis in range(2, u.ndim))


def plan_sweep(task: Sweep) -> Callable[[Sequence[Any]], None]:
    gains = task.gain or (1, 1)
    each, gained = math.prod(gains[1:]), task.gain is not None
    kind = Kind(True, task.on_faces, gained, each > 1, task.scaled, task.share != 0)
    numbers = [as_argument(x, task.dtype) for x in (task.factor, task.share)]
    systems = Systems._make([*task.sizes, task.interleaved and task.shape[1] > 1])
    return plan(sweep, systems, kind, task.dtype, each * (gains[0] > 1), *numbers)
