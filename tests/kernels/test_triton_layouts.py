"""Half types and channels-last tensors, which the GPU kernels read and write as they are."""

from functools import partial

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import after_launches, close, sampled
from tests.kernels.helpers import GPU

pytest.importorskip("triton", "3.4")

flow = partial(tb.BeltramiDiffusion, 3.0, 0.2)
LAYERS = {
    "beltrami": partial(flow, steps=3),
    "normalize": partial(flow, steps=1, normalize=True, fidelity=tb.Charbonnier()),
    "lod": partial(flow, steps=1, scheme="lod", checkpoint=True),
    "nonlinear": partial(tb.NonlinearDiffusion, 0.5, steps=2, presmooth=0.4),
    "monte": partial(tb.MONTE, 0.3, steps=2),
}
INPUTS = {
    "float16, channels last": ((2, 9, 3, 5), torch.float16, True),
    "bfloat16": ((1, 3, 4, 5), torch.bfloat16, False),
    "three channels last": ((2, 3, 5, 6), torch.float32, True),
    "a volume, channels last": ((1, 2, 2, 3, 4), torch.float32, True),
}


def made(name):
    shape, dtype, last = INPUTS[name]
    u = torch.rand(shape, device=GPU).to(dtype)
    return u.movedim(1, -1).contiguous().movedim(-1, 1) if last else u


def assert_like_float32(make, u, grad, **given):
    """The result is rounded once. The gradient is a sum over the steps, each rounded."""
    results = []
    for backend, x in ("triton", u), ("torch", u.float()):
        layer, x = make(backend=backend, ndim=u.ndim - 2, device=GPU), x.detach().requires_grad_()
        out = layer(x, **given)
        results.append([out, *torch.autograd.grad(out, [x, *layer.parameters()], grad.to(x.dtype))])
    eps = max(torch.finfo(u.dtype).eps, 1e-5)
    for found, right, tol in zip(*results, [eps, 4 * eps, 1e-3, 1e-3, 1e-3], strict=False):
        close(found.float() / right.abs().max(), right / right.abs().max(), tol)
    assert (results[0][0].dtype, results[0][0].stride()) == (u.dtype, u.stride())
    return results[0]


CASES = [(layer, x) for layer in LAYERS for x in INPUTS if layer != "lod" or "volume" not in x]


@pytest.mark.parametrize("case", sampled(CASES, CASES[0]), ids=", ".join)
def test_kernels_read_the_input_and_write_the_result_themselves(case, monkeypatch):
    u, grad, seen = made(case[1]), made(case[1]), []
    after_launches(monkeypatch, lambda _, tensors: seen.extend(tensors))
    result = assert_like_float32(LAYERS[case[0]], u, grad)[0]
    assert {x.data_ptr() for x in (u, result, grad)} <= {x.data_ptr() for x in seen}


@pytest.mark.full
@pytest.mark.parametrize("name", ["observed", "guide", "lam", "mask", "groups", "gaps"])
def test_other_inputs_may_have_another_layout_and_type(name):
    u, other = made("float16, channels last"), torch.rand(2, 9, 3, 5, device=GPU)
    values = {"observed": other, "guide": other[:, :2].half(), "lam": other[:, :1]}
    values["mask"] = other[:, :1] > 0.2
    make = partial(flow, steps=2, groups=3 if name == "groups" else 1, learn=("beta",))
    given = {name: values[name]} if name in values else {}
    if name == "gaps":  # Every second column of a wider tensor.
        wider = torch.cat([u, u], -1).contiguous(memory_format=torch.channels_last)[..., ::2]
        close(*(make(backend=b, device=GPU)(wider) for b in ("triton", "torch")), 1e-3)
    else:
        assert_like_float32(make, u, other.half(), **given)


def test_a_half_type_has_second_derivatives_and_survives_the_lack_of_a_kernel(monkeypatch):
    def second(u):
        (grad,) = torch.autograd.grad(layer(u).square().sum(), u, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), u)[0].float()

    layer, u = (
        flow(steps=1, backend="triton", device=GPU),
        torch.rand(1, 2, 3, 4, device=GPU).half(),
    )
    right = second(u.float().requires_grad_())
    close(second(u.requires_grad_()), right, 0.02)
    monkeypatch.setattr("torch_beltrami._kernels._plans", {})
    monkeypatch.setattr("torch_beltrami._kernels.triton.suits", lambda _: False)
    close(second(u), right, 0.02)
