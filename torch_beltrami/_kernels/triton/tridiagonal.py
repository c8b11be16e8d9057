"""The Thomas algorithm as parallel scans.

A thread for each system would leave most of a GPU idle on one image. But the pivots follow a
Möbius recurrence and the substitutions affine ones, and such maps compose associatively. So a
program takes a tile of neighbouring systems and scans along it, which also keeps memory access
coalesced along either axis.

A GPU composes in tree order. Given row sums, the Möbius maps have no negative entry and any order
is accurate. Given the diagonal, their products would cancel when the matrix is weakly dominant.
So runs of rows are joined by elimination instead, and Newton's method then corrects the result to
the precision of the type.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..layout import SHORT, solve_broadcast
from .launch import kernel, launch

_TILE = 1024
_NEWTON_STEPS = tl.constexpr(2)
_ROWS = 4
_COLUMNS = 8  # Side by side they fill one 32-byte memory transaction.


@triton.jit
def _normalise(a: tensor, b: tensor, c: tensor, d: tensor) -> tl.tuple:
    scale = 1 / (tl.abs(a) + tl.abs(b) + tl.abs(c) + tl.abs(d))
    return a * scale, b * scale, c * scale, d * scale


@triton.jit
def _compose_moebius(
    a1: tensor, b1: tensor, c1: tensor, d1: tensor, a2: tensor, b2: tensor, c2: tensor, d2: tensor
) -> tl.tuple:
    return _normalise(a2 * a1 + b2 * c1, a2 * b1 + b2 * d1, c2 * a1 + d2 * c1, c2 * b1 + d2 * d1)


@triton.jit
def _compose_runs(
    near1: tensor, through1: tensor, far1: tensor, near2: tensor, through2: tensor, far2: tensor
) -> tl.tuple:
    """Join two runs of rows, each of which maps a state r to far + through·r/(1 − near·r).

    That is elimination of the unknowns between them, so it has no growth in a dominant matrix.
    """
    echo = 1 / (1 - far1 * near2)
    near, far = near1 + through1 * near2 * echo, far2 + through2 * far1 * echo
    return near, through1 * echo * through2 * echo, far


@triton.jit
def _compose_affine(a1: tensor, b1: tensor, a2: tensor, b2: tensor) -> tl.tuple:
    return a2 * a1, a2 * b1 + b2


@triton.jit
def _compose_correction(
    start1: tensor, end1: tensor, rest1: tensor, slope1: tensor, gain1: tensor, error1: tensor,
    start2: tensor, end2: tensor, rest2: tensor, slope2: tensor, gain2: tensor, error2: tensor,
) -> tl.tuple:  # fmt: skip
    """Join two runs of rows, linearised about the guesses of their states.

    A run has its first state; what its last row makes of its own state, as `end` plus `rest`, and
    that map's slope; and the last state's correction, `error` plus `gain` times the first's.
    """
    gap = (end1 - start2) + (rest1 + slope1 * error1)
    return start1, end2, rest2, slope2, gain2 * slope1 * gain1, gain2 * gap + error2


@triton.jit
def _correct(state: tensor, lower: tensor, diag: tensor, upper: tensor) -> tensor:
    """One step of Newton's method. Fused products recover what rounding took from each row."""
    pivot = tl.fma(-lower, state, diag)
    scale, zero = 1 / pivot, tl.zeros_like(state)
    end, taken = upper * scale, diag - pivot
    lost = tl.fma(-lower, state, taken) + ((diag - taken) - pivot)
    rest = (tl.fma(-end, pivot, upper) - end * lost) * scale
    runs = (state, end, rest, end * lower * scale, zero + 1, zero)
    return state + tl.associative_scan(runs, 0, _compose_correction)[5]


@triton.jit
def _last(tile: tensor, LENGTH: tl.constexpr) -> tensor:
    return tl.sum(tl.where(tl.arange(0, LENGTH)[:, None] == LENGTH - 1, tile, 0), 0)[None, :]


@triton.jit
def _systems(systems: tensor, WIDTH: tl.constexpr, INDEX: tl.constexpr) -> tl.tuple:
    """This program's slice of the tensor, and its systems in that slice."""
    tiles, program = (systems + WIDTH - 1) // WIDTH, tl.program_id(0).to(INDEX)
    return program // tiles, (program % tiles * WIDTH + tl.arange(0, WIDTH))[None, :]


@kernel
def factorise(
    lower: tensor, middle: tensor, upper: tensor, inverse: tensor, n: tensor, systems: tensor,
    step: tensor, gap: tensor, ROW_SUMS: tl.constexpr, LENGTH: tl.constexpr, WIDTH: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:  # fmt: skip
    """Write the reciprocal pivots."""
    matrix, system = _systems(systems, WIDTH, INDEX)
    origin = matrix * n * systems + system * gap
    carry = tl.zeros((1, WIDTH), inverse.dtype.element_ty)
    for start in range(0, n, LENGTH):
        i = start + tl.arange(0, LENGTH).to(INDEX)[:, None]
        at, inside = origin + i * step, (i < n) & (system < systems)
        # A pivot needs the state after the row above, so scan the rows shifted by one.
        low = tl.load(lower + at - step, inside & (i > 1), 0)
        mid = tl.load(middle + at - step, inside & (i > 0), 1)
        up = tl.load(upper + at - step, inside & (i > 0), 0)
        if ROW_SUMS:
            maps = _normalise(-low, mid, -low, mid - up)
            a, b, c, d = tl.associative_scan(maps, 0, _compose_moebius)
            state = (a * carry + b) / (c * carry + d)
        else:
            near, far = low / mid, up / mid
            near, through, far = tl.associative_scan((near, near * far, far), 0, _compose_runs)
            state = far + through * carry / (1 - near * carry)
        own_low, own_mid = tl.load(lower + at, inside & (i > 0), 0), tl.load(middle + at, inside, 1)
        own_up = tl.load(upper + at, inside & (i < n - 1), 0)
        if not ROW_SUMS:
            for _ in tl.static_range(_NEWTON_STEPS):
                state = _correct(state, own_low, own_mid, own_up)
        carry = _last(state, LENGTH)
        pivot = own_mid - own_low * state - (own_up if ROW_SUMS else 0)
        tl.store(inverse + at, 1 / pivot, inside)


@kernel
def substitute(
    lower: tensor, inverse: tensor, upper: tensor, rhs: tensor, out: tensor, n: tensor,
    systems: tensor, step: tensor, gap: tensor, channels: tensor, slices: tensor,
    LENGTH: tl.constexpr, WIDTH: tl.constexpr, INDEX: tl.constexpr,
) -> None:  # fmt: skip
    own, system = _systems(systems, WIDTH, INDEX)
    matrix = own // (channels * slices) * slices + own % slices
    bands, values = matrix * n * systems + system * gap, own * n * systems + system * gap
    for sweep in tl.static_range(2):
        carry = tl.zeros((1, WIDTH), out.dtype.element_ty)
        for start in range(0, n, LENGTH):
            count = start + tl.arange(0, LENGTH).to(INDEX)[:, None]
            inside = (count < n) & (system < systems)
            at = (count if sweep == 0 else n - 1 - count) * step
            scale = tl.load(inverse + bands + at, inside, 0)
            if sweep == 0:
                band = tl.load(lower + bands + at, inside & (count > 0), 0)
                value = tl.load(rhs + values + at, inside, 0) * scale
            else:
                band = tl.load(upper + bands + at, inside & (count > 0), 0)
                value = tl.load(out + values + at, inside, 0)
            a, b = tl.associative_scan((-band * scale, value), 0, _compose_affine)
            result = a * carry + b
            carry = _last(result, LENGTH)
            tl.store(out + values + at, result, inside)
        tl.debug_barrier()  # The way back reads what other threads of this program wrote.


def solve_arranged(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool
) -> Tensor:
    """Solve along axis 3 of `rhs`, (B, C, P, n, Q), with bands (B, 1, P, n, Q)."""
    lower, middle, upper, rhs = (x.contiguous() for x in (lower, middle, upper, rhs))
    images, channels, before, n, after = rhs.shape
    slices, systems, step, gap = (1, before, 1, n) if after == 1 else (before, after, after, 1)
    # Few shapes of tile, so that few kernels are compiled.
    length = SHORT if n <= SHORT else _TILE // (_ROWS if after == 1 else _COLUMNS)
    width = _TILE // length
    programs = images * slices * triton.cdiv(systems, width)
    inverse, out = torch.empty_like(middle), torch.empty_like(rhs)
    sizes, tile = (n, systems, step, gap), {"LENGTH": length, "WIDTH": width}
    launch(factorise, programs, lower, middle, upper, inverse, *sizes, ROW_SUMS=row_sums, **tile)
    arguments = (lower, inverse, upper, rhs, out, *sizes, channels, slices)
    launch(substitute, programs * channels, *arguments, **tile)
    return out


def solve(
    lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, dim: int, row_sums: bool
) -> Tensor:
    if rhs.is_complex():
        return NotImplemented  # type: ignore[no-any-return]
    return solve_broadcast(solve_arranged, (lower, middle, upper), rhs, dim, row_sums)
