"""Layers with `backend="auto"` on a device that is not the CPU give what they give on the CPU."""

import copy

import pytest
import torch
from skimage import data
from torch import nn

import torch_beltrami as tb
from tests.devices.helpers import assert_same, outcome, record_launches
from tests.helpers import psnr, sampled
from torch_beltrami._kernels.pytorch import modes


def image(*shape):
    return torch.rand(shape or (1, 3, 6, 7), generator=torch.Generator().manual_seed(sum(shape)))


U, VOLUME, SIGNAL, COARSE = image(), image(1, 1, 3, 4, 5), image(1, 2, 9), image(1, 2, 3, 4)
MASK, GUIDE = image(1, 1, 6, 7) > 0.3, image(1, 2, 6, 7)


def beltrami(u=U, given=None, **options):
    return tb.BeltramiDiffusion(**{"beta": 5.0, "lam": 0.1, "steps": 1} | options), [u], given or {}


def nonlinear(u=U, given=None, **options):
    return tb.NonlinearDiffusion(**{"contrast": 0.5, "steps": 1} | options), [u], given or {}


CASES = {
    "beltrami": beltrami,
    "normalize": lambda: beltrami(normalize=True, lam=0.0),
    "mask": lambda: beltrami(given={"mask": MASK}),
    "guide": lambda: beltrami(given={"guide": GUIDE}),
    "maps": lambda: beltrami(given={"observed": 1 - U}, per_step=True, steps=2, checkpoint=True),
    "lod": lambda: beltrami(scheme="lod", stencil="central"),
    "aos": lambda: beltrami(scheme="aos"),
    "explicit": lambda: beltrami(scheme="explicit", dt=0.1),
    "groups": lambda: beltrami(image(1, 4, 6, 7), groups=2),
    "spacing": lambda: beltrami(beta=5e-3, lam=1e5, dt=1e-6, spacing=(1e-3, 2e-3)),
    "charbonnier": lambda: beltrami(given={"observed": 1 - U}, fidelity=tb.Charbonnier()),
    "blur": lambda: beltrami(fidelity=tb.Blur(image(3, 3) / 5)),
    "channels last": lambda: beltrami(U.contiguous(memory_format=torch.channels_last)),
    "float64": lambda: beltrami(U.double(), dtype=torch.float64),
    "signal": lambda: beltrami(SIGNAL, ndim=1),
    "volume": lambda: beltrami(VOLUME, ndim=3),
    "nonlinear": nonlinear,
    "nonlinear, masked": lambda: nonlinear(given={"mask": MASK}, scheme="lod", normalize=True),
    "nonlinear, presmoothed": lambda: nonlinear(presmooth=0.5, edge_dt=0.3),
    "nonlinear, by plain solves": lambda: nonlinear(scheme="adi"),
    "monte": lambda: (tb.MONTE(0.1, steps=2), [U], {}),
    "monte, ccad": lambda: (tb.MONTE(0.1, steps=2, model="ccad", ndim=3), [VOLUME], {}),
    "propagate": lambda: (tb.Propagate(beta=3.0, steps=1), [U[:, :1], MASK, U], {}),
    "propagate, refined": lambda: (
        tb.Propagate(beta=3.0, steps=1, refine=2, normalize=True),
        [U[:, :1], ~MASK, U],
        {"mask": image(1, 1, 6, 7) < 0.9},
    ),
    "upsample": lambda: (tb.GuidedUpsample(steps=2), [COARSE, U], {}),
    "upsample, masked": lambda: (tb.GuidedUpsample(steps=2, lam=0.1), [COARSE, U], {"mask": MASK}),
    "upsample, bounded": lambda: (
        tb.GuidedUpsample(steps=2, bounds="neighbours", slopes=True),
        [COARSE, U],
        {},
    ),
    "periodic": lambda: beltrami(periodic=True, normalize=True),
    "upsample, periodic": lambda: (tb.GuidedUpsample(steps=2, periodic=True), [COARSE, U], {}),
    "features, periodic": lambda: (
        tb.FeatureUpsample(steps=1, periodic=(False, True)),
        [COARSE, U],
        {},
    ),
    "features": lambda: (tb.FeatureUpsample(steps=2), [COARSE, U], {}),
    "refine": lambda: (tb.Refine(1.0), [U, U.square()], {}),
    "adaptive": lambda: (tb.AdaptiveBeltrami(U.shape[1], 2), [U], {}),
    "network": lambda: (tb.BeltramiNet(1, width=4, dilations=[[1]], steps=1), [U[:, :1]], SIGMA),
}
SIGMA = {"sigma": torch.tensor(0.1)}


@pytest.mark.parametrize("name", sampled(list(CASES), "normalize"))
def test_results_and_gradients_are_the_cpus(name, device, patch):
    launches, case = record_launches(patch), CASES[name]()
    assert_same(outcome(*case, device), outcome(*case, "cpu"))
    assert launches


HOLED, GAPS = U.masked_fill(~MASK, torch.nan), COARSE.masked_fill(COARSE > 0.8, torch.inf)
IN_INFERENCE = {
    name: x for name, x in CASES.items() if name.startswith(("prop", "ups", "feat"))
} | {
    "propagate, with holes": lambda: (
        tb.Propagate(beta=3.0, steps=1, keep_samples=True, finish=None),
        [HOLED.repeat(2, 1, 1, 1), torch.cat([MASK, MASK & ~MASK]), HOLED.repeat(2, 1, 1, 1)],
        {},
    ),
    "upsample, with holes": lambda: (tb.GuidedUpsample(steps=2), [1e30 * GAPS, HOLED], {}),
    "upsample, signals": lambda: (
        tb.GuidedUpsample(steps=2, ndim=1, groups=2, bounds=(0.2, None)),
        [SIGNAL[..., :2], SIGNAL],
        {},
    ),
    "upsample, a volume": lambda: (
        tb.GuidedUpsample(steps=2, ndim=3, spacing=nn.Parameter(torch.tensor([2.0, 1, 1]))),
        [image(2, 1, 2, 1, 7), VOLUME.repeat(2, 1, 1, 1, 1)],
        {},
    ),
    "refine, many classes": lambda: (tb.Refine(), [U.repeat(1, 9, 1, 1).cumsum(1).sin(), U], {}),
    "refine, with holes": lambda: (tb.Refine(), [U.log(), HOLED], {}),
    "features, with holes": lambda: (
        tb.FeatureUpsample(steps=1),
        [GAPS.contiguous(memory_format=torch.channels_last), HOLED[..., :3]],
        {},
    ),
}


@pytest.mark.parametrize("name", sampled(list(IN_INFERENCE), "propagate"))
@torch.inference_mode()
def test_joined_operations_give_the_cpus_results(name, device, patch):
    launches, (layer, inputs, keywords) = record_launches(patch), IN_INFERENCE[name]()
    expected = layer(*inputs, **keywords)
    keywords = {name: x.to(device) for name, x in keywords.items()}
    assert_same([layer.to(device)(*(x.to(device) for x in inputs), **keywords)], [expected])
    assert launches and expected.isfinite().all()


def train(model, batch, updates):
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(updates):
        optimiser.zero_grad()
        model(batch).square().mean().backward()
        optimiser.step()


@pytest.mark.full
def test_the_readmes_network_trains(device, patch):
    layer, launches = tb.BeltramiDiffusion(normalize=True), record_launches(patch)
    model = nn.Sequential(nn.Conv2d(3, 32, 3), nn.BatchNorm2d(32), layer, nn.ReLU())
    first, moved = copy.deepcopy(model), copy.deepcopy(model).to(device)
    train(model, U[..., :5, :6], 2)
    train(moved, U[..., :5, :6].to(device), 2)
    assert launches and layer.beta != first[2].beta and layer.dt != first[2].dt
    assert_same(moved.state_dict().values(), model.state_dict().values())
    assert_same(*([x.grad for x in net[2].parameters()] for net in (moved, model)))


@pytest.mark.full
def test_fit_learns_all_three_values_from_a_pair(device, patch):
    clean, launches = torch.linspace(0, 1, 8).expand(1, 10, 8), record_launches(patch)
    noisy = clean + 0.1 * torch.randn(clean.shape)
    first, *layers = (tb.BeltramiDiffusion(lam=0.1, device=x) for x in ("cpu", device, "cpu"))
    scores = [tb.fit(x, [clean], [noisy], steps=2, progress=False) for x in layers]
    assert launches and scores[0].psnr == pytest.approx(scores[1].psnr, abs=0.01)
    moves = [
        [x.detach().cpu() - y for x, y in zip(layer.parameters(), first.parameters(), strict=True)]
        for layer in layers
    ]
    assert len(moves[0]) == 3 and all(x.abs() > 0.01 for x in moves[0])
    assert_same(*moves, 1e-2)


@pytest.mark.full
def test_rre_converges_and_has_the_cpus_gradients(device, patch):
    steady, launches = (
        tb.RRE(tb.BeltramiDiffusion(5.0, 0.5, learn=("beta",))),
        record_launches(patch),
    )
    u = U[:, :1]
    assert_same(outcome(steady, [u], {}, device), outcome(steady, [u], {}, "cpu"), 1e-2)
    with torch.no_grad():
        assert steady.to(device).solve(u.to(device)).converged.all() and launches


@pytest.mark.full
def test_rre_converges_on_the_photograph_that_fit_learnt_from(device, patch):
    clean = torch.from_numpy(data.astronaut()[96:112, 200:216]).permute(2, 0, 1) / 255
    noisy, launches = clean + 0.1 * torch.randn(clean.shape), record_launches(patch)
    layer = tb.BeltramiDiffusion(10.0, 1.0, 3.0, steps=1, device=device)
    with torch.no_grad():
        before = psnr(layer(noisy.to(device)).cpu(), clean)
    tb.fit(layer, [clean], [noisy], steps=4, lr=0.3, progress=False)
    with torch.no_grad():
        assert psnr(layer(noisy.to(device)).cpu(), clean) > before + 1
        solution = tb.RRE(layer).solve(noisy.to(device))
        assert solution.converged.all() and "sweep" in launches
        assert psnr(solution.value.cpu(), clean) > psnr(noisy, clean) + 3
        assert_same([solution.value], [tb.RRE(layer.cpu())(noisy)])


def test_the_check_works_under_the_callers_hooks_for_saved_tensors(device, patch):
    launches, case = record_launches(patch), beltrami(SIGNAL, ndim=1)
    with torch.autograd.graph.save_on_cpu():
        found = outcome(*case, device)
    assert_same(found, outcome(*case, "cpu"))
    assert launches


def test_autocast_is_turned_off_on_any_kind_of_device(device):
    u = U.to(device)
    with torch.autocast(device.type), modes.full_precision(u):
        assert not torch.is_autocast_enabled(device.type)
