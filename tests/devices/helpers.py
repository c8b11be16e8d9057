import copy

import torch

from tests.helpers import after_launches


def record_launches(patch):
    """A list that gets the name of every Triton kernel that is launched from now on."""
    seen = []
    after_launches(patch, lambda launch, _: seen.append(launch.kernel.fn.__name__))
    return seen


def outcome(layer, inputs, keywords, device):
    """A layer's result on a device, then the gradients of its first input and its parameters."""
    layer = copy.deepcopy(layer).to(device)
    first, *others = (x.to(device, copy=True) for x in inputs)
    keywords = {name: x.to(device) for name, x in keywords.items()}
    result = layer(first.requires_grad_(), *others, **keywords)
    assert result.device == first.device
    grads = torch.autograd.grad(result.sin().sum(), [first, *layer.parameters()])
    return [x.cpu() for x in (result.detach(), *grads)]


def assert_same(found, expected, tol=1e-3):
    """Each tensor to within a share of its own largest value."""
    for a, b in zip(found, expected, strict=True):
        torch.testing.assert_close(a.cpu(), b, rtol=0, atol=tol * b.abs().max().item() + 1e-7)


def spoil_launches(patch, name, spoil=lambda x: x.mul_(1.02), only=lambda form: True):
    """After each launch of the kernel of that name, spoil its result."""

    def action(launch, tensors):
        if launch.kernel.fn.__name__ == name and only(launch.form):
            spoil(tensors[-2])

    after_launches(patch, action)
