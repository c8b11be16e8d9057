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

import triton
import triton.language as tl
from triton.language import tensor

_NEWTON_STEPS = tl.constexpr(2)
DIAGONAL, ROW_SUMS, ON_FACES, ON_SAMPLES = (tl.constexpr(i) for i in range(4))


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
def compose_affine(a1: tensor, b1: tensor, a2: tensor, b2: tensor) -> tl.tuple:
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
def last_row(tile: tensor, LENGTH: tl.constexpr) -> tensor:
    return tl.sum(tl.where(tl.arange(0, LENGTH)[:, None] == LENGTH - 1, tile, 0), 0)[None, :]


@triton.jit
def matrix_row(
    bands: tl.tuple, i: tensor, step: tensor, n: tensor, live: tensor, F: tl.constexpr
) -> tl.tuple:
    """The three entries of row `i`; beyond the matrix, those of the identity.

    `bands` points to the first row of the three bands. In the forms that have weights, whose rows
    sum to one, it has the gains, the distance between them, the weights, and their factor.
    """
    live, at = live & (i >= 0) & (i < n), i * step
    if F.form >= ON_FACES:
        own = tl.load(bands[2] + at, live, 0)
        lower, upper = tl.load(bands[2] + at - step, live & (i > 0), 0), own
        if F.form == ON_SAMPLES:
            lower, upper = lower + own, own + tl.load(bands[2] + at + step, live & (i < n - 1), 0)
        gain = tl.zeros_like(own) - bands[3]
        if F.gained:
            gain *= tl.load(bands[0] + i * bands[1], live, 0)
        lower, upper = tl.where(i > 0, gain * lower, 0), tl.where(i < n - 1, gain * upper, 0)
        middle = tl.full(own.shape, 1, own.dtype)
    else:
        lower, middle = tl.load(bands[0] + at, live & (i > 0), 0), tl.load(bands[1] + at, live, 1)
        upper = tl.load(bands[2] + at, live & (i < n - 1), 0)
    return lower, middle, upper


@triton.jit
def tile_pivots(
    bands: tl.tuple, i: tensor, carry: tensor, step: tensor, n: tensor, live: tensor,
    F: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """For the rows `i`: the reciprocal pivots, the two outer bands, and the next tile's carry."""
    # A pivot needs the state after the row above, so scan the rows shifted by one.
    low, mid, up = matrix_row(bands, i - 1, step, n, live, F)
    lower, middle, upper = matrix_row(bands, i, step, n, live, F)
    if F.form == DIAGONAL:
        near, far = low / mid, up / mid
        near, through, far = tl.associative_scan((near, near * far, far), 0, _compose_runs)
        state = far + through * carry / (1 - near * carry)
        for _ in tl.static_range(_NEWTON_STEPS):
            state = _correct(state, lower, middle, upper)
        pivot = middle - lower * state
    else:
        maps = _normalise(-low, mid, -low, mid - up)
        a, b, c, d = tl.associative_scan(maps, 0, _compose_moebius)
        state = (a * carry + b) / (c * carry + d)
        pivot = middle - lower * state - upper
    return 1 / pivot, lower, upper, last_row(state, F.length)


@triton.jit
def find_pivots(
    bands: tl.tuple, inverse: tensor, step: tensor, n: tensor, live: tensor, F: tl.constexpr,
) -> None:  # fmt: skip
    """Write the reciprocal pivots of a tile of systems, of which those that are `live` exist."""
    carry = tl.zeros(live.shape, inverse.dtype.element_ty)
    for start in range(0, n, F.length):
        i = start + tl.arange(0, F.length).to(tl.int64)[:, None]
        scale, _, _, carry = tile_pivots(bands, i, carry, step, n, live, F)
        tl.store(inverse + i * step, scale, live & (i < n))


@triton.jit
def find_solution(
    bands: tl.tuple, inverse: tensor, values: tl.tuple, step: tensor, n: tensor, live: tensor,
    F: tl.constexpr,
) -> None:  # fmt: skip
    """Substitute there and back. `values` points to the right-hand side and to the result."""
    for back in tl.static_range(2):
        carry = tl.zeros(live.shape, inverse.dtype.element_ty)
        for start in range(0, n, F.length):
            count = start + tl.arange(0, F.length).to(tl.int64)[:, None]
            i, inside = n - 1 - count if back else count, live & (count < n)
            scale = tl.load(inverse + i * step, inside, 0)
            row = matrix_row(bands, i, step, n, live, F)
            if back:
                band, value = row[2], tl.load(values[1] + i * step, inside, 0)
            else:
                band, value = row[0], tl.load(values[0] + i * step, inside, 0) * scale
            a, b = tl.associative_scan((-band * scale, value), 0, compose_affine)
            result = a * carry + b
            carry = last_row(result, F.length)
            tl.store(values[1] + i * step, result, inside)
        tl.debug_barrier()  # The way back reads what other threads of this program wrote.
