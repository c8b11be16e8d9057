"""How the systems of a solve are dealt out to programs."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import tensor

from .launch import ENOUGH_PROGRAMS

_TILE = 1024
_WIDEST, _NARROWEST = 16, 4
_ROWS = 4
_COLUMNS = 8  # Side by side they fill one 32-byte memory transaction.


class Form(NamedTuple):
    """The constants that a kernel is compiled for: a tile's shape, and the kind of system."""

    length: int
    width: int
    form: int
    gained: bool = False
    based: bool = False
    scaled: bool = False


@triton.jit
def systems_of(program: tensor, systems: tensor, F: tl.constexpr) -> tl.tuple:
    """A program's slice of the tensor, and its systems in that slice."""
    tiles = (systems + F.width - 1) // F.width
    return program // tiles, (program % tiles * F.width + tl.arange(0, F.width))[None, :]


class Tiles(NamedTuple):
    """How (before, n, after) is cut up."""

    sizes: tuple[int, int, int, int]
    """n, the systems of a slice, and the distances between their rows and between them."""
    slices: int
    shape: tuple[int, int]
    programs: int


def cut(before: int, n: int, after: int, along_rows: bool, copies: int) -> Tiles:
    """The tiles get narrower if even that many `copies` of each would leave the device idle."""
    slices, systems, step, gap = (1, before, 1, n) if along_rows else (before, after, after, 1)
    longest = _TILE // (_ROWS if along_rows else _COLUMNS)
    length = min(triton.next_power_of_2(n), longest)
    width = min(triton.next_power_of_2(systems), _TILE // length, _WIDEST)
    while width > _NARROWEST and copies * slices * triton.cdiv(systems, width) < ENOUGH_PROGRAMS:
        width //= 2
    return Tiles(
        (n, systems, step, gap), slices, (length, width), slices * triton.cdiv(systems, width)
    )
