"""How the samples and channels of a pass are shared among threads."""

import math
from collections import Counter
from functools import cache, partial
from itertools import product

from ..compiler.program import Let, Loop, Output, write
from ..compiler.runner import Pass
from . import launch
from .launch import NARROW, SECTOR, WARP, Launch, as_argument, cdiv
from .source import Form, generate

_ROWS, _LANES, _THREADS = (1, 2, 3, 4), (1, 2, 4, 8, 16, 32), (128, 64, 256)

# The statements of one sample, with each load as three, times the rows. Triton's time to compile a
# pass grows with the square of that, and passes of twice this length spill.
_LONGEST = 1400

# Instructions of a thread: to find its place, for each doubling of the lanes in a sum over them,
# and for a load. An uncoalesced load counts several times.
_PLACING, _JOINING, _LOADING = 100, 4, 4


@cache
def _census(outputs: tuple[Output, ...], rows: int) -> Counter[tuple[str, int]]:
    """The loads, the reductions and all statements of a thread, by the family of their loop."""
    found: Counter[tuple[str, int]] = Counter()
    for x in write(outputs, rows, nearest=True).body:
        family, body, reductions = x if isinstance(x, Loop) else (0, [x], ())
        found["statements", family] += len(body)
        found["loads", family] += sum(not isinstance(y, Let) or y.op == "load" for y in body)
        found["reductions", family] += len(reductions)
    return found


def _blocks(size: list[int], form: Form) -> int:
    """The programs for each image."""
    return cdiv(size[0] * cdiv(size[1], form.rows) * size[2] * form.lanes, form.threads)


def _cost(task: Pass, size: list[int], form: Form) -> tuple[bool, bool, float]:
    census, work = _census(task.outputs, form.rows), float(_PLACING)
    for family, channels in enumerate(task.channels):
        run = min(WARP, form.threads // form.lanes, size[2] if form.rows > 1 else WARP)
        waste = 1 + SECTOR / run
        if family and form.interleaved:
            waste = max(1, min(channels, SECTOR) / form.lanes)
        each = census["statements", family] + _LOADING * waste * census["loads", family]
        work += each * cdiv(channels, form.lanes)
        work += _JOINING * math.log2(form.lanes) * census["reductions", family]
    # Other sizes of a program must gain this much, so that similar images share their kernels.
    work *= (1 + 0.05 * (form.threads != _THREADS[0])) * (1 + 0.05 * form.ragged)
    busy = task.shape[0] * _blocks(size, form._replace(threads=1))
    return launch.cost(form, task.shape[0] * _blocks(size, form), busy, work)


def plan_pass(task: Pass) -> tuple[Launch, int]:
    size, channels = [1, 1, *task.shape[2:]][-3:], task.channels[1:]
    length = sum(
        n * (2 if kind == "loads" else 1) for (kind, _), n in _census(task.outputs, 1).items()
    )
    heights = [x for x in _ROWS if x == 1 or x <= min(size[1], _LONGEST / length)]
    largest = max(max(task.channels) * math.prod(size), max(size) * max(task.cells, default=0))
    wides = (False, True) if largest < NARROW else (True,)
    forms = [
        Form(rows, lanes, threads, ragged, task.interleaved, wide)
        for rows, lanes, threads, ragged, wide in product(
            heights, _LANES, _THREADS, (False, True), wides
        )
        if ragged or not any(n % lanes for n in channels)
        if lanes < 2 * max(task.channels)
    ]
    form = launch.cheapest(forms, partial(_cost, task, size))
    blocks = _blocks(size, form)
    function = generate(
        task.outputs, len(task.channels), len(task.cells), len(task.numbers), task.dtype, form
    )
    numbers = [as_argument(x, task.dtype) for x in task.numbers]
    fixed = (*task.all_strides(blocks), *size, *channels, *task.cells, blocks, *numbers)
    return Launch(function, task.shape[0] * blocks, *fixed, form=form), blocks
