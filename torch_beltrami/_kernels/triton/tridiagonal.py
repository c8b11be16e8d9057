"""The Thomas algorithm as parallel scans.

A thread for each system would leave most of a GPU idle on one image. But the pivots follow a
Möbius recurrence and the substitutions affine ones, and such maps compose associatively. So a
program takes a tile of neighbouring systems and scans along it, which also keeps memory access
coalesced along either axis.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from .launch import launch

_TILE = 1024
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
def _compose_affine(a1: tensor, b1: tensor, a2: tensor, b2: tensor) -> tl.tuple:
    return a2 * a1, a2 * b1 + b2


@triton.jit
def _last(tile: tensor, LENGTH: tl.constexpr) -> tensor:
    return tl.sum(tl.where(tl.arange(0, LENGTH)[:, None] == LENGTH - 1, tile, 0), 0)[None, :]


@triton.jit
def _systems(systems: tensor, WIDTH: tl.constexpr, INDEX: tl.constexpr) -> tl.tuple:
    """This program's slice of the tensor, and its systems in that slice."""
    tiles, program = (systems + WIDTH - 1) // WIDTH, tl.program_id(0).to(INDEX)
    return program // tiles, (program % tiles * WIDTH + tl.arange(0, WIDTH))[None, :]


@triton.jit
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
            a, b, c, d = _normalise(-low, mid, -low, mid - up)
        else:
            a, b, c, d = _normalise(tl.zeros_like(up), up, -low, mid)
        a, b, c, d = tl.associative_scan((a, b, c, d), 0, _compose_moebius)
        state = (a * carry + b) / (c * carry + d)
        carry = _last(state, LENGTH)
        pivot = tl.load(middle + at, inside, 1) - tl.load(lower + at, inside & (i > 0), 0) * state
        if ROW_SUMS:
            pivot -= tl.load(upper + at, inside & (i < n - 1), 0)
        tl.store(inverse + at, 1 / pivot, inside)


@triton.jit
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


def solve(lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool) -> Tensor:
    """Solve along axis 3 of `rhs`, (B, C, P, n, Q), with bands (B, 1, P, n, Q)."""
    lower, middle, upper, rhs = (x.contiguous() for x in (lower, middle, upper, rhs))
    images, channels, before, n, after = rhs.shape
    slices, systems, step, gap = (1, before, 1, n) if after == 1 else (before, after, after, 1)
    length = min(triton.next_power_of_2(n), _TILE if after == 1 else _TILE // _COLUMNS)
    width = min(triton.next_power_of_2(systems), _TILE // length)
    programs = images * slices * triton.cdiv(systems, width)
    inverse, out = torch.empty_like(middle), torch.empty_like(rhs)
    sizes, tile = (n, systems, step, gap), {"LENGTH": length, "WIDTH": width}
    launch(factorise, programs, lower, middle, upper, inverse, *sizes, ROW_SUMS=row_sums, **tile)
    arguments = (lower, inverse, upper, rhs, out, *sizes, channels, slices)
    launch(substitute, programs * channels, *arguments, **tile)
    return out
