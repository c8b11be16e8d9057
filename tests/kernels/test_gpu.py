"""Runs only where there is a CUDA or ROCm device."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, noisy

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("error:the Triton kernel"),
]


@pytest.mark.parametrize("scheme", ["douglas", "lod", "aos"])
def test_large_images_and_their_gradients_equal_the_cpu(scheme):
    u, results = torch.rand(2, 3, 700, 1300), []
    for device in ("cuda", "cpu"):
        layer, x = (
            tb.BeltramiDiffusion(5.0, 0.1, scheme=scheme).to(device),
            u.to(device).requires_grad_(),
        )
        out = layer(x)
        grads = torch.autograd.grad(out.square().mean(), [x, *layer.parameters()])
        results.append([t.cpu() for t in (out, grads[0] * u.numel(), *grads[1:])])
    close(*results, 1e-3)


def test_a_forward_never_waits_and_can_be_captured(no_grad):
    layer, u = tb.BeltramiDiffusion(lam=0.1).cuda(), torch.rand(1, 3, 64, 80, device="cuda")
    layer(u)
    torch.cuda.set_sync_debug_mode("error")
    try:
        layer(u, dt=2.0)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        out = layer(u)
    u.uniform_()
    graph.replay()
    close(out, layer(u), 0)


def test_offsets_beyond_32_bits(no_grad):
    if torch.cuda.mem_get_info()[0] < 60e9:
        pytest.skip("needs 60 GB")
    layer = tb.BeltramiDiffusion(steps=1).cuda()
    u = torch.rand(33, 64, 1024, 1024, device="cuda")
    close(layer(u)[-1], layer(u[-1]), 1e-5)


def test_ready_made_restoration_equals_the_cpu(photo):
    image = noisy(photo)
    for restore in (tb.denoise, lambda x: tb.deblur(x, torch.ones(5, 5))):
        close(restore(image.cuda()).cpu(), restore(image), 1e-2)
