import pytest
import torch

from tests.helpers import HAS_TRITON, after_launches
from tests.interpreter import adjust_interpreter


@pytest.fixture(autouse=True)
def tree_order(monkeypatch, request):
    if HAS_TRITON and not torch.cuda.is_available():  # A GPU runs the tiling of real images.
        adjust_interpreter(monkeypatch, not request.module.__name__.endswith("device_load"))


@pytest.fixture
def launches(monkeypatch):
    """Every launch of a Triton kernel."""
    pytest.importorskip("triton", "3.4")
    monkeypatch.setattr("torch_beltrami._kernels._plans", {})
    seen = []
    after_launches(monkeypatch, lambda launch, _: seen.append(launch))
    return seen
