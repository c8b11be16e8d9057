"""The pool of memory for large results on the CPU."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close
from torch_beltrami._kernels.pytorch import memory


@pytest.mark.parametrize("make", [tb.BeltramiDiffusion, tb.NonlinearDiffusion])
def test_inputs_and_results_stay_ordinary_tensors(make, no_grad):
    u = torch.rand(1, 3, 300, 300)
    for x in (make(steps=1)(u), tb.solve_tridiagonal(u, 3 + u, u, u), u):
        assert x.storage_offset() == 0 and x.untyped_storage().nbytes() == x.nbytes
        torch.rand(2, 3, 300, 300, out=x.resize_(0))


def test_memory_is_used_again_only_if_nobody_else_can_see_it():
    like = torch.empty(0)
    address = memory.allocate(like, (777, 777)).data_ptr()
    assert (kept := memory.allocate(like, (777, 777))).data_ptr() == address
    storage = memory.allocate(like, (777, 777)).untyped_storage()
    memory.allocate(like, (777, 777)).share_memory_()
    fresh = memory.allocate(like, (777, 777))
    assert fresh.data_ptr() not in (kept.data_ptr(), storage.data_ptr()) and not fresh.is_shared()


def test_a_result_holds_no_more_memory_than_its_own(no_grad):
    u, net = torch.rand(1, 3, 300, 300), tb.BeltramiNet.pretrained("blind_color")
    blurs = [tb.Blur(torch.ones(5, 5), boundary=x) for x in ("reflect", "unknown")]
    layers = [
        tb.RRE(tb.BeltramiDiffusion(lam=1.0), cycles=1),
        tb.BeltramiDiffusion(),
        tb.MONTE(0.1, steps=1),
    ]
    layers += [
        tb.NonlinearDiffusion(presmooth=1.0),
        *(f for x in blurs for f in (x.blur, x.adjoint)),
    ]
    layers += [lambda u: tb.GuidedUpsample(steps=2)(u[..., ::7, ::7], u)]
    for module in (net, *layers, lambda u: tb.Propagate(steps=1)(u, u[:, :1] > 0.5, u)):
        memory.allocate(u, (1, 4, 300, 300))  # A free block that is a little too large.
        result = module(u)
        assert result.untyped_storage().nbytes() == result.nbytes


def test_pooling_changes_no_result(monkeypatch, no_grad):
    net, u = tb.BeltramiNet.pretrained("blind_color"), torch.rand(1, 3, 250, 370)
    layer = tb.BeltramiDiffusion(lam=1.0, steps=1, fidelity=tb.Blur(torch.rand(4, 5) / 10))
    pooled = net(u), layer(u)
    monkeypatch.setattr("torch_beltrami._kernels.pytorch.memory.LARGE_BYTES", 1 << 40)
    close(pooled, (net(u), layer(u)), 1e-5)


def test_blocks_that_went_to_shared_memory_are_let_go(no_grad):
    layer = tb.BeltramiDiffusion(steps=1)
    for height in range(300, 305):
        layer(torch.rand(1, 3, height, 300)).share_memory_()
    assert sum(block.is_shared() for _, block in memory._blocks.values()) == 1  # The last.


def test_a_worker_keeps_none_of_its_results(monkeypatch, no_grad):
    memory.release()
    monkeypatch.setattr(memory, "get_worker_info", object)
    tb.BeltramiDiffusion(steps=1)(torch.rand(1, 3, 310, 300)).share_memory_()
    assert not any(block.is_shared() for _, block in memory._blocks.values())
