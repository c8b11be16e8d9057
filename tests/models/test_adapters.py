"""Low-rank adapters around the convolutions of a network."""

import copy

import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import close, noisy


class LowRank(nn.Module):
    def __init__(self, base):
        super().__init__()
        kind = nn.Conv2d if base.weight.ndim == 4 else nn.Conv3d
        geometry = base.kernel_size, base.stride, base.padding, base.dilation
        self.down = kind(base.in_channels, 2, *geometry, bias=False)
        self.up, self.base = kind(2, base.out_channels, 1, bias=False), base
        nn.init.normal_(self.up.weight, std=0.02)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))

    def change(self):
        return torch.tensordot(self.up.weight.flatten(1), self.down.weight, 1)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["blind_color", "gray", "volume"])
def test_adapters_on_every_convolution_train_and_merge_without_a_change(name, photo):
    net = tb.BeltramiNet.pretrained(name).requires_grad_(False)
    merged, adapters = copy.deepcopy(net), []
    image = noisy(photo[:, : net.channels, :48, :48]).float()
    arguments = [image[:, :, None].expand(-1, -1, 6, -1, -1) if net.ndim == 3 else image]
    arguments += [0.1] * (not net.blind)
    before = net(*arguments)
    for path, part in list(net.named_modules()):
        if isinstance(part, nn.Conv2d | nn.Conv3d):
            adapters.append(adapter := LowRank(part))
            parent, _, child = path.rpartition(".")
            setattr(net.get_submodule(parent), child, adapter)
            merged.get_submodule(path).weight += adapter.change().detach()
    close(result := net(*arguments), merged(*arguments), 1e-4)
    assert (result - before).abs().max() > 1e-3
    result.square().mean().backward()
    assert all(x.up.weight.grad.any() for x in adapters)
