from typing import NamedTuple

import pytest
import torch

from tests.helpers import HAS_TRITON
from tests.interpreter import combine_scans_as_a_tree


@pytest.fixture(autouse=True)
def tree_order(monkeypatch, request):
    if HAS_TRITON and not torch.cuda.is_available():  # A GPU runs the tiling of real images.
        combine_scans_as_a_tree(monkeypatch, not request.module.__name__.endswith("device_load"))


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
