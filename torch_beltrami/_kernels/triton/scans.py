"""The Thomas algorithm on the chunks of a tile.

Each recurrence runs twice over a thread's chunk. The first run gives the chunk's map from the value
that enters it to the one that leaves. Such maps compose associatively, so a scan over the chunks
gives the value that enters each, and the second run starts from that.

The substitutions have affine maps. The pivots follow from a state r, which a run of rows maps to
far + through · r/(1 − near · r). Composing two of those is elimination of the unknowns between
them, so it has no growth in a dominant matrix. Given the diagonal, the state is upper/pivot. Given
the row sums it is one more than that, and for a diffusion no sum then cancels, at any time step.
"""

# mypy: disable-error-code="assignment"
# The tuples of a kernel grow, and Triton allows no annotation that would say so.

import triton
import triton.language as tl
from triton.language import tensor


@triton.jit
def _compose_runs(
    near1: tensor, through1: tensor, far1: tensor, near2: tensor, through2: tensor, far2: tensor
) -> tl.tuple:
    echo = 1 / (1 - far1 * near2)
    near, far = near1 + through1 * (near2 * echo), far2 + through2 * (far1 * echo)
    return near, (through1 * echo) * (through2 * echo), far


@triton.jit
def _compose_affine(a1: tensor, b1: tensor, a2: tensor, b2: tensor) -> tl.tuple:
    return a2 * a1, a2 * b1 + b2


@triton.jit
def chunk_number(F: tl.constexpr) -> tensor:
    return tl.arange(0, F.threads) // F.beside % F.chunks


@triton.jit
def _by_system(x: tensor, REVERSED: tl.constexpr, F: tl.constexpr) -> tensor:
    """As (systems, chunks). A scan is cheapest over neighbouring threads, and forwards."""
    if REVERSED or not F.along:
        system, number = tl.arange(0, F.threads) // F.chunks, tl.arange(0, F.threads) % F.chunks
        number = F.chunks - 1 - number if REVERSED else number
        x = tl.gather(x, system * F.chunks + number if F.along else number * F.beside + system, 0)
    return tl.reshape(x, (F.threads // F.chunks, F.chunks))


@triton.jit
def _pick(x: tensor, number: tensor, F: tl.constexpr) -> tensor:
    """For each thread, that entry of its system's row of `x`, or beyond the ends the nearest."""
    thread = tl.arange(0, F.threads)
    system = thread // F.chunks if F.along else thread % F.beside
    number = tl.minimum(tl.maximum(number, 0), F.chunks - 1)
    return tl.gather(tl.reshape(x, thread.shape), system * F.chunks + number, 0)


@triton.jit
def _entering(
    factor: tensor, value: tensor, number: tensor, REVERSED: tl.constexpr, F: tl.constexpr
) -> tensor:
    """What enters each chunk but the first, from what would leave each if zero entered."""
    maps = (_by_system(factor, REVERSED, F), _by_system(value, REVERSED, F))
    return _pick(tl.associative_scan(maps, 1, _compose_affine)[1], number - 1, F)


@triton.jit
def _eliminate(
    state: tensor, lower: tensor, middle: tensor, upper: tensor, F: tl.constexpr
) -> tl.tuple:
    """The next state, the reciprocal pivot, and the factors of the two substitutions."""
    rest = tl.fma(lower, state, middle)
    scale = 1 / (rest + upper if F.kind.row_sums else rest)
    return (rest if F.kind.row_sums else -upper) * scale, scale, lower * scale, upper * scale


@triton.jit
def _compensated(
    state: tensor, error: tensor, lower: tensor, middle: tensor, upper: tensor, scale: tensor
) -> tl.tuple:
    """Given the diagonal, the state that follows `state` + `error`, as such a sum.

    Rounding in a weakly dominant matrix builds up from row to row. Fused products recover it.
    """
    pivot = tl.fma(lower, state, middle)
    # A plain product would be fused into the sums below, and so have two different values.
    end, taken = tl.fma(-upper, scale, tl.zeros_like(scale)), middle - pivot
    lost = tl.fma(lower, state, taken) + ((middle - taken) - pivot) + lower * error
    error = (tl.fma(-end, pivot, -upper) - end * lost) * scale
    return end + error, (end - (end + error)) + error


@triton.jit
def _run(
    state: tensor, error: tensor, lower: tl.tuple, middle: tl.tuple, upper: tl.tuple,
    F: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """A chunk's factors, its last state with the rounding error, and that state's slope."""
    scales, downs, ups, slope = (), (), (), tl.zeros_like(state) + 1
    for k in tl.static_range(F.length):
        end, scale, down, up = _eliminate(state, lower[k], middle[k], upper[k], F)
        if not F.kind.row_sums:
            end, error = _compensated(state, error, lower[k], middle[k], upper[k], scale)
            up, slope = -end, slope * down * up
        state, scales, downs, ups = end, scales + (scale,), downs + (down,), ups + (up,)
    return scales, downs, ups, state, error, slope


@triton.jit
def factorise(
    lower: tl.tuple, middle: tl.tuple, upper: tl.tuple, carry: tensor, origin: tensor,
    F: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The factors of a matrix whose outer bands are given negated; and each chunk's last state.

    `carry` enters the first chunk. The others' maps are expanded about `origin`, or about zero.
    """
    number, state, zero = chunk_number(F), carry, tl.zeros_like(carry)
    error = zero
    if F.chunks > 1:
        near, through = zero, zero + 1
        far = tl.where(number > 0, zero if origin is None else origin, carry)
        for k in tl.static_range(F.length):
            far, _, down, up = _eliminate(far, lower[k], middle[k], upper[k], F)
            through *= down
            near, through = near - through, through * up
        if origin is not None:
            far -= _pick(_by_system(origin, False, F), number + 1, F)
        runs = (
            _by_system(near, False, F),
            _by_system(through, False, F),
            _by_system(far, False, F),
        )
        far = _pick(tl.associative_scan(runs, 1, _compose_runs)[2], number - 1, F)
        state = tl.where(number > 0, far if origin is None else far + origin, carry)
        if not F.kind.row_sums:  # One step of Newton's method makes the chunks meet.
            _, _, _, end, error, slope = _run(state, zero, lower, middle, upper, F)
            gap = (end - _pick(_by_system(state, False, F), number + 1, F)) + error
            error = tl.where(number > 0, _entering(slope, gap, number, False, F), 0)
            state, error = state + error, (state - (state + error)) + error
    scales, downs, ups, state, _, _ = _run(state, error, lower, middle, upper, F)
    return scales, downs, ups, state


@triton.jit
def forwards(
    rhs: tl.tuple, scales: tl.tuple, factors: tl.tuple, carry: tensor, F: tl.constexpr
) -> tl.tuple:
    """y[k] = scale[k] · rhs[k] + factor[k] · y[k − 1], where `carry` precedes the first chunk."""
    values, number, y = (), chunk_number(F), carry
    for k in tl.static_range(F.length):
        values += (rhs[k] * scales[k],)
    if F.chunks > 1:
        y, product = tl.where(number > 0, 0, carry), tl.zeros_like(carry) + 1
        for k in tl.static_range(F.length):
            y, product = factors[k] * y + values[k], product * factors[k]
        y = tl.where(number > 0, _entering(product, y, number, False, F), carry)
    result = ()
    for k in tl.static_range(F.length):
        y = factors[k] * y + values[k]
        result += (y,)
    return result


@triton.jit
def backwards(values: tl.tuple, factors: tl.tuple, carry: tensor, F: tl.constexpr) -> tl.tuple:
    """x[k] = value[k] + factor[k] · x[k + 1], where `carry` follows the last chunk."""
    mirror, x = F.chunks - 1 - chunk_number(F), carry
    if F.chunks > 1:
        x, product = tl.where(mirror > 0, 0, carry), tl.zeros_like(carry) + 1
        for k in tl.static_range(F.length - 1, -1, -1):
            x, product = factors[k] * x + values[k], product * factors[k]
        x = tl.where(mirror > 0, _entering(product, x, mirror, True, F), carry)
    result = ()
    for k in tl.static_range(F.length - 1, -1, -1):
        x = factors[k] * x + values[k]
        result = (x,) + result
    return result
