"""Moving the chunks of a tile between memory and registers.

A chunk is a tuple of tensors that have one entry for each thread. A tile is loaded as one vector,
in an order that keeps neighbouring threads on neighbouring addresses. Across the lines, that leaves
each thread with its own chunk. Along them, Triton transposes the tile in shared memory.
"""

# mypy: disable-error-code="assignment"
# The tuples of a kernel grow, and Triton allows no annotation that would say so.

import triton
import triton.language as tl
from triton.language import tensor


@triton.jit
def slots(F: tl.constexpr) -> tl.tuple:
    """For each entry of a tile's vector, its thread and its place in that thread's chunk."""
    slot = tl.arange(0, F.threads * F.slots)
    thread = slot // F.slots if F.along else slot % F.threads
    return thread, slot % F.slots if F.along else slot // F.threads


@triton.jit
def unstack(tile: tensor, F: tl.constexpr) -> tl.tuple:
    if not F.along:
        tile = tl.reshape(tl.trans(tl.reshape(tile, (F.slots, F.threads))), tile.shape)
    parts = (tile,)
    for level in tl.static_range(F.levels):
        evens, odds = (), ()
        for i in tl.static_range(1 << level):
            even, odd = tl.split(tl.reshape(parts[i], (parts[i].shape[0] // 2, 2)))
            evens, odds = evens + (even,), odds + (odd,)
        parts = evens + odds
    return parts


@triton.jit
def stack(parts: tl.tuple, F: tl.constexpr) -> tensor:
    for _ in tl.static_range(F.length, F.slots):
        parts += (parts[0],)
    for level in tl.static_range(F.levels - 1, -1, -1):
        joined = ()
        for i in tl.static_range(1 << level):
            pairs = tl.join(parts[i], parts[i + (1 << level)])
            joined += (tl.reshape(pairs, (2 * parts[i].shape[0],)),)
        parts = joined
    tile = parts[0]
    if not F.along:
        tile = tl.reshape(tl.trans(tl.reshape(tile, (F.threads, F.slots))), tile.shape)
    return tile


@triton.jit
def load(at: tensor, exists: tensor, like: tensor, F: tl.constexpr) -> tl.tuple:
    """In the type of `like`, with zeros for what does not exist."""
    return unstack(tl.load(at, exists, 0.0).to(like.dtype), F)
