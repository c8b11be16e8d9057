"""Ahead-of-time compilation for real GPUs."""

import pytest

from tests.helpers import ROOT, python

pytest.importorskip("triton", "3.4")


def compiled(*arguments):
    """The kinds of kernel that were built, and the number of 32-bit products in them."""
    words = python(ROOT / "tests/kernels/compile_triton.py", *arguments).split()
    return set(words[::2]), sum(map(int, words[1::2]))


KINDS = {"factorise", "substitute", "sweep", "pass"}


@pytest.mark.full
def test_each_kind_of_kernel_compiles_with_offsets_that_cannot_overflow():
    assert compiled("cuda", 80, 32, "few") == (KINDS, 0)


@pytest.mark.full
@pytest.mark.parametrize("target", ["cuda 80 32", "cuda 90 32", "hip gfx942 64"])
def test_every_kernel_compiles(target):
    assert compiled(*target.split()) == (KINDS, 0)
