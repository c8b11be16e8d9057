"""Ahead-of-time compilation for real GPUs."""

import pytest

from tests.helpers import ROOT, python, sampled

pytest.importorskip("triton", "3.4")


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", sampled(["cuda 80 32", "cuda 90 32", "hip gfx942 64"], "cuda 80 32")
)
def test_every_kernel_compiles(target):
    built = set(python(ROOT / "tests/kernels/compile_triton.py", *target.split()).split())
    assert built == {"factorise", "substitute", "sweep", "pass"}
