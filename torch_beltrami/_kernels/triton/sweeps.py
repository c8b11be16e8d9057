"""The sweeps of formulas, each in one launch.

A program takes some neighbouring systems and some of the channels. Its pivots never go to memory:
on the way back it finds those of each tile again, from the carry that it noted on the way there.
"""

import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import tensor

from ..compiler.runner import Launch, Sweep
from . import scans, tiles
from .launch import ENOUGH_PROGRAMS, Size, as_argument, as_number, kernel, launcher
from .partition import is_long
from .scans import compose_affine, tile_pivots
from .tiles import Form, systems_of


@kernel
def sweep(
    rhs: tensor, weights: tensor, gain: tensor, base: tensor, out: tensor, carries: tensor,
    n: Size, systems: Size, step: Size, gap: Size, channels: Size, slices: Size, each: Size,
    apart: Size, groups: Size, factor: tensor, share: tensor, F: tl.constexpr,
) -> None:  # fmt: skip
    """`each` is one if the gain varies, and `apart` is its stride over the images."""
    program = tl.program_id(0).to(tl.int64)
    matrix, system = systems_of(program // groups, systems, F)
    image, area = matrix // slices, slices * n * systems
    at, live = matrix % slices * n * systems + system * gap, system < systems
    gains, count = gain + image * apart + at * each, (n + F.length - 1) // F.length
    bands = (gains, step * each, weights + image * area + at, as_number(factor, rhs))
    noted = carries + program * count * F.width + tl.arange(0, F.width)[None, :]
    rows, kept = tl.arange(0, F.length).to(tl.int64)[:, None], as_number(share, rhs)

    carry = tl.zeros(live.shape, out.dtype.element_ty)
    for tile in range(count):
        tl.store(noted + tile * F.width, carry)
        top = tile * F.length
        scale, lower, _, carry = tile_pivots(bands, top + rows, carry, step, n, live, F)
        weight = scale
        if F.scaled:
            weight *= tl.load(gains + (top + rows) * step * each, live & (top + rows < n), 0)
        for first in range(0, channels, groups):
            c = first + program % groups
            start, own = (image * channels + c) * area + at, live & (c < channels)
            here, inside = start + (top + rows) * step, own & (top + rows < n)
            before = tl.load(out + start + (top - 1) * step, own & (top > 0), 0)
            value = tl.load(rhs + here, inside, 0) * weight
            a, b = tl.associative_scan((-lower * scale, value), 0, compose_affine)
            tl.store(out + here, a * before + b, inside)
        tl.debug_barrier()  # The next tile reads what other threads of this program wrote.

    for done in range(count):
        top, bottom = (count - 1 - done) * F.length, (count - done) * F.length
        carry = tl.load(noted + (count - 1 - done) * F.width)
        scale, _, upper, _ = tile_pivots(bands, top + rows, carry, step, n, live, F)
        for first in range(0, channels, groups):
            c = first + program % groups
            start, own = (image * channels + c) * area + at, live & (c < channels)
            here, inside = start + (top + rows) * step, own & (top + rows < n)
            after = tl.load(out + start + bottom * step, own & (bottom < n), 0)
            if F.based:  # The rounding of this is that of the result itself.
                after = after / kept - tl.load(base + start + bottom * step, own & (bottom < n), 0)
            pairs = (-upper * scale, tl.load(out + here, inside, 0))
            a, b = tl.associative_scan(pairs, 0, compose_affine, reverse=True)
            result = a * after + b
            if F.based:
                result = (result + tl.load(base + here, inside, 0)) * kept
            tl.store(out + here, result, inside)
        tl.debug_barrier()


def suits(u: Tensor) -> bool:
    """Whether the sweeps of a formula would keep the device busy."""
    return not any(is_long(u, axis) for axis in range(2, u.ndim))


def plan_sweep(task: Sweep) -> Launch:
    (images, channels, before, n, after), axis = task.sizes, task.axis
    sizes, slices, (length, width), count = tiles.cut(
        before, n, after, axis == -1, images * channels
    )
    together = max(1, channels // triton.cdiv(ENOUGH_PROGRAMS, images * count))
    groups = triton.cdiv(channels, together)
    programs = images * count * groups
    kind = (scans.ON_FACES if task.on_faces else scans.ON_SAMPLES).value
    form = Form(length, width, kind, task.gain is not None, task.share != 0, task.scaled)
    gains = task.gain or (1, 1)
    each = math.prod(gains[1:])
    numbers = [as_argument(x, task.dtype) for x in (task.factor, task.share)]
    fixed = (*sizes, channels, slices, int(each > 1), each * (gains[0] > 1), groups, *numbers)
    carries = programs * triton.cdiv(n, length) * width
    start = launcher(sweep, programs, *fixed, carries=n > length, F=form)

    def launch(tensors: Sequence[Any]) -> None:
        rhs = tensors[0]
        start([*[rhs if x is None else x for x in tensors], rhs.new_empty(carries)])

    return launch
