"""A layer's learned values: setting, resetting, and learning them in any precision."""

import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import close

KERNEL = torch.ones(2, 3) / 6
MODULES = {
    "beltrami": lambda: tb.BeltramiDiffusion(7.0, 0.1, groups=2, per_step=True, learn=("dt",)),
    "blur": lambda: tb.RRE(tb.BeltramiDiffusion(lam=1.0, fidelity=tb.Blur(KERNEL.numpy()))),
    "learned blur": lambda: tb.Blur(nn.Parameter(KERNEL.clone())),
    "nonlinear": lambda: tb.NonlinearDiffusion(0.3, edge_dt=0.2),
    "monte": lambda: tb.MONTE(0.1),
    "propagate": tb.Propagate,
    "upsample": lambda: tb.GuidedUpsample(lam=0.1),
    "features": tb.FeatureUpsample,
    "refine": lambda: tb.Refine(3.0),
    "adaptive": tb.AdaptiveBeltrami,
    "net": lambda: tb.BeltramiNet(width=4, dilations=((1,),), coarse=4),
    "blind": lambda: tb.BeltramiNet(1, width=4, dilations=((),), blind=True, structure=True),
    "volume": lambda: tb.BeltramiNet(1, width=4, dilations=((),), ndim=3),
}


@pytest.mark.parametrize("name", MODULES)
def test_built_on_meta_and_reset_a_module_is_as_new(name):
    with torch.device("meta"):
        module = MODULES[name]()
    for x in module.to_empty(device="cpu").state_dict().values():
        x.fill_(torch.nan)
    torch.manual_seed(1)
    module.reset_parameters()
    torch.manual_seed(1)
    close(module.state_dict(), MODULES[name]().state_dict(), 1e-7)


def test_a_kernel_that_never_had_values_says_so():
    blur = tb.Blur(torch.empty(3, 3, device="meta")).to_empty(device="cpu")
    with pytest.warns(UserWarning, match="no initial values"):
        blur.reset_parameters()


def test_a_layer_that_a_pretrained_transformers_model_lacks_gets_its_initial_values():
    """The steps of `from_pretrained`, for a checkpoint that holds Δt alone."""
    with torch.device("meta"):
        layer = tb.BeltramiDiffusion(7.0)
    layer.log_beta, layer.log_dt = (nn.Parameter(torch.full((1,), x)) for x in (torch.nan, 2.0))
    layer.log_dt._is_hf_initialized = layer._is_hf_initialized = True
    assert (layer.beta.item(), layer.log_dt.item()) == pytest.approx((7, 2))
    trained = tb.BeltramiDiffusion(7.0)
    trained.beta, trained._is_hf_initialized = 3.0, True
    assert trained.beta.item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        (tb.BeltramiDiffusion(lam=0.1), "lam"),
        (tb.BeltramiDiffusion(learn=()), "beta"),
        (tb.NonlinearDiffusion(), "contrast"),
        (tb.MONTE(0.1), "eta"),
        (tb.Propagate(), "finish"),
    ],
)
def test_a_value_is_set_in_place_and_stays_a_scalar(layer, name):
    stored = getattr(layer, f"log_{name}")
    for value in (3, torch.tensor(0.25)):
        setattr(layer, name, value)
        close(getattr(layer, name), torch.as_tensor(value).float(), 1e-6)
    assert getattr(layer, f"log_{name}") is stored


def test_values_for_each_step_are_set_together_or_singly_and_bad_ones_are_named():
    layer = tb.BeltramiDiffusion(steps=2, per_step=True)
    layer.beta, layer.dt = [2, 3], 4
    close((layer.beta, layer.dt), (torch.tensor([2.0, 3]), torch.tensor([4.0, 4])), 1e-6)
    for name, value, text in [
        ("beta", -1.0, "beta must be finite and positive, got -1.0"),
        ("dt", [1, 2, 3], r"dt must be a number or have shape \(2,\)"),
        ("lam", 0.1, "built without lam"),
    ]:
        with pytest.raises(ValueError, match=text):
            setattr(layer, name, value)


@pytest.mark.parametrize("log", [-33.0, 33.0])
def test_a_value_beyond_the_clamp_learns_its_way_back(log):
    layer = tb.BeltramiDiffusion()
    layer.log_beta.data.fill_(log)
    optimiser = torch.optim.SGD(layer.parameters(), 0.1)
    for _ in range(60):
        optimiser.zero_grad()
        layer.beta.log().square().backward()
        optimiser.step()
    assert layer.beta.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_values_learn_after_a_model_is_halved(dtype):
    x = torch.rand(2, 3, 12, 12)
    target, betas = tb.BeltramiDiffusion(10.0, 0.1)(x).detach(), []
    for kind in (torch.float32, dtype):
        model = nn.Sequential(tb.BeltramiDiffusion(30.0, 0.1)).to(kind)
        optimiser = torch.optim.Adam(model.parameters(), 1e-3)
        for _ in range(30):
            optimiser.zero_grad()
            (model(x.to(kind)).float() - target).square().mean().backward()
            optimiser.step()
        betas.append(model[0].beta.item())
    assert betas[0] < 29.3 and betas[1] == pytest.approx(betas[0], abs=0.05)
    net = MODULES["net"]().to(dtype)
    assert (net.diffusion[0].log_dt.dtype, net.level.dtype) == (torch.float32, dtype)
    assert tb.Propagate(dtype=dtype).log_beta.dtype == torch.float32
