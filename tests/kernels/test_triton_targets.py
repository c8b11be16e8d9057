"""Ahead-of-time compilation for real GPUs."""

import pytest

from tests.helpers import ROOT, python

pytest.importorskip("triton", "3.4")


@pytest.mark.full
@pytest.mark.parametrize("target", ["cuda 80 32", "cuda 90 32", "hip gfx942 64"])
def test_every_kernel_compiles(target):
    kinds = python(ROOT / "tests/kernels/compile_triton.py", *target.split()).split()
    assert set(kinds) == {"banded", "sweep", "pass", "sums"}
