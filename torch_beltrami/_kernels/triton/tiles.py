"""How the systems of a sweep are shared among programs and threads.

A thread keeps a chunk of neighbouring unknowns of one system. A program has all the chunks of a
tile, for several systems. It loops over the tiles of a long system, and over the channels of its
group, which share the pivots.
"""

import math
from itertools import product
from typing import NamedTuple

import torch

from . import launch
from .launch import NARROW, SECTOR, WARP, cdiv

# Of a chunk. Longer ones would spill. Nine is for sizes such as 513, which segmentation often uses.
_LENGTHS = (4, 8, 9, 10, 12, 14, 16)
_CHUNK_BYTES = 64
_MOST_CHANNELS = 16  # In a group. More would save few pivots, and leave fewer threads.

# The chunks of a tile, and the threads of a program. Across the lines, a warp spans a sector.
_ALONG = [(1, 32), (2, 32), (4, 32), (8, 64), (16, 64), (32, 64), (64, 64), (128, 128), (256, 256)]
_ACROSS = [(1, 32), (2, 64), (4, 128), (8, 256), (16, 256), (32, 256), (32, 512), (64, 512)]
_MOST_LOOPED = 20 << 10  # Bytes in a tile. A larger one leaves no registers for the carries.

# About the instructions of a thread for each unknown, and for each doubling of the chunks. To
# read or write a sample takes an H100 as long as 30 instructions do.
_PIVOTS, _SUBSTITUTION, _TRANSPOSING, _SCAN, _TRAFFIC = 30, 16, 8, 25, 30


class Kind(NamedTuple):
    """How a kernel finds the matrix, and what it does to the right-hand side and the result."""

    row_sums: bool = True
    on_faces: bool = False
    gained: bool = False
    gain_varies: bool = False
    scaled: bool = False
    based: bool = False


class Form(NamedTuple):
    """The constants that a sweep is compiled for."""

    length: int
    """Of a chunk."""
    slots: int
    levels: int
    """The length rounded up to a power of two, and that power."""
    chunks: int
    """In a tile."""
    beside: int
    """The systems that lie in neighbouring threads."""
    threads: int
    along: bool
    """Whether the unknowns of a system are neighbours in memory."""
    interleaved: bool
    """Whether the channels are last in memory."""
    looped: bool
    """Whether a system may have several tiles."""
    wide: bool
    """Whether offsets within an image take 64 bits."""
    double: bool
    kind: Kind


class Systems(NamedTuple):
    """A tensor as (images, channels, before, n, after), with its systems along n."""

    images: int
    channels: int
    before: int
    n: int
    after: int
    interleaved: bool

    def groups(self, form: Form) -> int:
        """Of channels. Each finds the pivots again, so there are just enough to fill the device."""
        threads = self.images * self.before * self.after * form.chunks
        wanted = max(cdiv(launch.ENOUGH_THREADS, threads), cdiv(self.channels, _MOST_CHANNELS))
        if self.interleaved and self.channels >= SECTOR:
            return min(self.channels, SECTOR * cdiv(wanted, SECTOR))
        return cdiv(self.channels, max(1, self.channels // wanted))

    def blocks(self, form: Form) -> int:
        """The programs for each image."""
        return cdiv(self.before * self.after * self.groups(form) * form.chunks, form.threads)

    def tiles(self, form: Form) -> int:
        return cdiv(self.n, form.length * form.chunks)

    def notes(self, form: Form) -> int:
        """The values that are carried from tile to tile: the pivots', and two for each channel."""
        systems = self.images * self.blocks(form) * form.threads // form.chunks
        return systems * (self.tiles(form) + 1) * (1 + 2 * cdiv(self.channels, self.groups(form)))

    def choose(self, kind: Kind, dtype: torch.dtype) -> Form:
        along = self.after == 1 and not self.interleaved
        lengths = [x for x in _LENGTHS if x * dtype.itemsize <= _CHUNK_BYTES]
        wides = (False, True) if math.prod(self[1:5]) < NARROW else (True,)
        programs = _ALONG if along else _ACROSS
        forms = [
            Form(
                length, 2 ** (levels := (length - 1).bit_length()), levels, chunks,
                1 if along else threads // chunks, threads,
                along, self.interleaved, looped, wide, dtype == torch.float64, kind,
            )
            for length, (chunks, threads) in product(lengths, programs)
            for looped, wide in product((False, True), wides)
            if not looped or length * threads * dtype.itemsize <= _MOST_LOOPED
            if looped or length * chunks >= self.n
        ]  # fmt: skip
        return launch.cheapest(forms, self._cost)

    def _cost(self, form: Form) -> tuple[bool, bool, float]:
        each, visits = cdiv(self.channels, self.groups(form)), 2 * self.tiles(form) - 1
        scans = _SCAN * math.log2(form.chunks) + _TRANSPOSING * form.along * form.slots
        pivots, substitution = (x * form.length + scans for x in (_PIVOTS, _SUBSTITUTION))
        # A run of samples that starts within a sector fetches one more.
        run = min(WARP, form.slots * form.chunks if form.along else form.beside)
        ragged = (self.n if form.along else self.after) % SECTOR != 0
        traffic = _TRAFFIC * form.length * (1 + ragged * SECTOR / run) * (1 + each)
        work = (visits + form.looped) * (pivots + each * substitution + traffic)
        chunks = min(form.chunks, 2 * cdiv(self.n, form.length) - 1)
        busy = self.images * self.before * self.after * self.groups(form) * chunks
        return launch.cost(form, self.images * self.blocks(form), busy, work)
