"""Run by `test_other_tools.py` in two processes: FSDP must train what one process trains."""

import copy
from functools import partial

import torch
from torch import distributed, nn
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.fsdp.wrap import ModuleWrapPolicy

import torch_beltrami as tb


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        steady = tb.RRE(tb.BeltramiDiffusion(3.0, 1.0), tol=1e-5)
        layers = tb.BeltramiDiffusion(), tb.NonlinearDiffusion(), tb.MONTE(0.1), steady
        self.body, self.fill = nn.Sequential(nn.Conv2d(3, 3, 1), *layers), tb.Propagate()
        self.enlarge = tb.GuidedUpsample()

    def forward(self, x):
        return self.enlarge(self.fill(self.body(x), x[:, :1], x / 20)[..., ::2, ::2], x)


def train(model, x):
    optimiser = torch.optim.SGD(model.parameters(), 0.5)
    for _ in range(2):
        optimiser.zero_grad()
        (model(x) - x).square().mean().backward()
        optimiser.step()
    return model(images).detach()


def second(model):
    shard = partial(fully_shard, mesh=distributed.init_device_mesh("cpu", (2,)))
    shard(model.body[4].layer)
    return shard(model)


first = partial(FullyShardedDataParallel, device_id=torch.device("cpu"))
each = ModuleWrapPolicy([tb.BeltramiDiffusion])
distributed.init_process_group("gloo")
torch.manual_seed(0)
start, images = Everything(), torch.rand(2, 3, 10, 10)
expected = train(copy.deepcopy(start), images)
assert (expected - start(images)).abs().max() > 1e-2
for wrap in (second, first, partial(first, use_orig_params=True, auto_wrap_policy=each)):
    model = wrap(copy.deepcopy(start))
    assert "BeltramiDiffusion" in repr(model)
    result = train(model, images[distributed.get_rank()][None])
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=0)
    assert "beta=..." in repr(model)

layer = fully_shard(tb.BeltramiDiffusion(), mesh=distributed.init_device_mesh("cpu", (2,)))
layer.beta = 4.0
assert layer.beta.shape == () and abs(layer.beta.item() - 4) < 1e-5
layer.reset_parameters()
assert abs(layer.beta.item() - 30) < 1e-4
distributed.destroy_process_group()
print("trained alike")
