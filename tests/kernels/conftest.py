from typing import NamedTuple

import numpy as np
import pytest

from tests.helpers import HAS_TRITON


@pytest.fixture(autouse=True)
def tree_order(monkeypatch, request):
    """Makes Triton's interpreter combine scans in a tree, as a GPU does. That is faster, too."""
    if not HAS_TRITON:
        return
    from triton.runtime import interpreter

    # It runs the programs one after another, so cutting launches finer would only cost time.
    for name in () if request.module.__name__.endswith("device_load") else ("tiles", "sweeps"):
        monkeypatch.setattr(f"torch_beltrami._kernels.triton.{name}.ENOUGH_PROGRAMS", 1)

    def scan(self, inputs):
        values, gap = [x.handle.data.copy() for x in inputs], 1
        assert self.axis == 0
        while gap < len(values[0]):
            operands = [np.roll(x, gap, 0) for x in values] + values
            joined = self.combine_fn.fn(*(self.to_tensor(x, inputs[0].dtype) for x in operands))
            values = [
                np.concatenate([old[:gap], new.handle.data[gap:]])
                for old, new in zip(values, joined, strict=True)
            ]
            gap *= 2
        return [self.to_tensor(x, inputs[0].dtype) for x in values]

    monkeypatch.setattr(interpreter.ScanOps, "generic_scan", scan)


class Launch(NamedTuple):
    kernel: object
    constants: str
    programs: int


@pytest.fixture
def launches(monkeypatch):
    """Every launch of a Triton kernel."""
    pytest.importorskip("triton", "3.4")
    from torch_beltrami._kernels.triton import launch

    monkeypatch.setattr("torch_beltrami._kernels._plans", {})
    seen, start = [], launch._start

    def record(kernel, programs, args, constants):
        seen.append(Launch(kernel, repr(constants), programs))
        start(kernel, programs, args, constants)

    monkeypatch.setattr(launch, "_start", record)
    return seen
