"""The one solver that upsampling, `Propagate` and `deblur` share."""

import pytest
import torch

from tests.helpers import HAS_TRITON, close
from torch_beltrami._schemes.conjugate_gradients import Iterate, System, advance

GPU = "cuda" if torch.cuda.is_available() else "cpu"
triton = pytest.param("triton", marks=pytest.mark.skipif(not HAS_TRITON, reason="needs Triton"))


@pytest.mark.parametrize("backend", ["torch", "numba", triton])
def test_each_channel_takes_as_many_iterations_as_it_has_eigenvalues(backend, no_grad):
    device = GPU if backend == "triton" else "cpu"
    spectra = torch.tensor([[2.0, 2, 2], [1, 3, 3], [1, 2, 5]], device=device).repeat(1, 4)
    rhs = 0.5 + torch.rand(2, 3, 12, device=device)
    rhs[1, 2] = 0
    system, state = System(lambda x: -spectra * x, backend=backend), Iterate.at_zero(rhs.clone())
    solved = []
    for _ in range(5):
        state = advance(state, system)
        solved.append(((state.x - rhs / spectra).abs().amax(2) < 1e-5).sum().item())
    assert solved == [3, 5, 6, 6, 6]


def test_a_stopped_iteration_is_left_as_it_was(no_grad):
    rhs, sizes = torch.rand(1, 1, 9), []
    system = System(lambda x: -torch.linspace(1, 2, 9) * x)
    state = advance(Iterate.at_zero(rhs), system)
    before = [x.clone() for x in state]
    assert advance(state, system, lambda size: sizes.append(size.item()) or True) is state
    close(list(state), before, 0)
    assert sizes == [pytest.approx(state.residual.square().sum().item())]
