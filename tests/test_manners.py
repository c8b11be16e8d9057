"""The package is unmoved by the modes of the process around it, and visible to its tools."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_beltrami as tb
from tests.helpers import close, noisy
from torch_beltrami._restore import networks

KERNEL = torch.ones(3, 3)
RESTORERS = {
    "blind": tb.denoise,
    "given sigma": lambda x: tb.denoise(x, 0.1),
    "bands": lambda x: tb.denoise(torch.cat([x, x.flip(0) / 2]), channel_axis=0),
    "estimate": tb.estimate_noise,
    "deblur": lambda x: tb.deblur(x, KERNEL),
    "flow": lambda x: tb.deblur(x, KERNEL, beta=10.0, gamma="srgb"),
}


@pytest.mark.parametrize("name", RESTORERS)
def test_a_default_device_and_autocast_change_no_restored_image(name, photo):
    image = noisy(photo[0, :, :32, :40])
    expected = RESTORERS[name](image)
    networks._load.cache_clear()
    with torch.device("meta"), torch.autocast("cpu"):
        close(RESTORERS[name](image), expected, 0)


@pytest.mark.parametrize("data", ["noise", "sigma", "pairs", "noisy alone"])
def test_a_default_device_changes_no_training(data, photo):
    clean = [photo[0, :, :24, :24], photo[0, :, 24:48, :24]]
    shots = [noisy(x) for x in clean]
    given = {
        "noise": {"clean": clean, "noise": "real"},
        "sigma": {"clean": clean, "sigma": 0.1, "augment": "all"},
        "pairs": {"clean": clean, "noisy": shots},
        "noisy alone": {"noisy": shots},
    }[data]
    models = [tb.BeltramiNet(width=4, dilations=[[1]]) for _ in range(2)]
    models[1].load_state_dict(models[0].state_dict())
    for model, default in zip(models, ("cpu", "meta"), strict=True):
        with torch.device(default):
            tb.fit(model, **given, steps=2, patch_size=16, progress=False)
    close(*(model.state_dict() for model in models), 0)


def test_hooks_see_an_ordinary_pytorch(no_grad):
    net, modes = tb.BeltramiNet.pretrained("color"), []
    for part in net.modules():
        part.register_forward_hook(lambda *_: modes.append(torch._C._len_torch_function_stack()))
    net(torch.rand(1, 3, 300, 300), 0.1)
    assert set(modes) == {0}


@pytest.mark.parametrize("pre_dispatch", [False, True])
@pytest.mark.parametrize("name", ["beltrami", "blur", "network"])
def test_make_fx_records_the_whole_call(name, pre_dispatch, no_grad):
    x, y = torch.rand(2, 1, 3, 16, 16)
    net, blur = tb.BeltramiNet(width=4, dilations=[[1]]), tb.Blur(KERNEL / 9)
    layer = tb.BeltramiDiffusion(lam=0.1, steps=1, fidelity=blur if name == "blur" else None)
    call = (lambda u: net(u, 0.1)) if name == "network" else (lambda u: layer(u))
    close(make_fx(call, pre_dispatch=pre_dispatch)(x)(y), call(y), 1e-5)


def test_the_profiler_names_each_step_forward_and_backward():
    layer, u = tb.BeltramiDiffusion(steps=3), torch.rand(1, 3, 16, 16)
    with torch.profiler.profile() as profile:
        layer(u).sum().backward()
    names = [event.name for event in profile.events()]
    assert [
        names.count(f"torch_beltrami::{x}") for x in ("beltrami_step", "beltrami_step_backward")
    ] == [3, 3]
