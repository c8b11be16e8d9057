"""What people do to `nn.Conv2d`, done to every public layer.

A new layer needs an entry in `LAYERS`, or the first test fails. It then gets every habit.
"""

import copy
import io
import pickle
from typing import NamedTuple

import pytest
import torch
from torch import distributed, nn
from torch.nn.utils import parametrize, prune
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

import torch_beltrami as tb
from tests.helpers import close, sampled


class Use(NamedTuple):
    make: object
    arguments: object = lambda u: (u,)
    reads_values: bool = False
    """Whether it stops at a tolerance, which rules out `vmap` and one whole graph."""


def beltrami(**options):
    return tb.BeltramiDiffusion(3.0, 0.5, steps=2, **options)


def nonlinear(**options):
    return tb.NonlinearDiffusion(0.3, steps=2, **options)


def sparse(u):
    return u, u[:, :1].detach() > 0.4, u


def coarse(u):
    return u[..., ::2, ::2], u


LAYERS = {
    "beltrami": Use(beltrami),
    "normalized": Use(lambda: beltrami(normalize=True, groups=3)),
    "plain lod": Use(lambda: beltrami(scheme="lod", backend="torch")),
    "blur": Use(lambda: beltrami(fidelity=tb.Blur(torch.ones(2, 3) / 6))),
    "implicit": Use(lambda: beltrami(scheme="implicit", dt=9.0)),
    "periodic": Use(lambda: beltrami(periodic=(False, True))),
    "nonlinear": Use(nonlinear),
    "strang": Use(lambda: nonlinear(scheme="strang", normalize=True)),
    "monte": Use(lambda: tb.MONTE(0.3, steps=2)),
    "monte to a tolerance": Use(lambda: tb.MONTE(0.3), reads_values=True),
    "propagate": Use(lambda: tb.Propagate(beta=3.0, steps=1), sparse),
    "refined": Use(lambda: tb.Propagate(beta=3.0, steps=1, refine=30, normalize=True), sparse),
    "upsample": Use(lambda: tb.GuidedUpsample(beta=10.0, steps=40), coarse),
    "bounded": Use(
        lambda: tb.GuidedUpsample(beta=10.0, steps=40, bounds=(0, 1), slopes=True), coarse
    ),
    "features": Use(lambda: tb.FeatureUpsample(steps=30), coarse),
    "refine": Use(lambda: tb.Refine(0.7, beta=10.0), lambda u: (u, u.square())),
    "adaptive": Use(lambda: tb.AdaptiveBeltrami(steps=2)),
    "rre": Use(lambda: tb.RRE(beltrami(), tol=1e-9), reads_values=True),
    "mpe": Use(lambda: tb.MPE(beltrami(fidelity=tb.Charbonnier(0.1)), tol=1e-9), reads_values=True),
    "calibrated": Use(lambda: tb.Calibrated(beltrami(), [0.1, 0, 0.2], 0.9, 0.1, [1, 1.1, 0.8])),
    "net": Use(lambda: tb.BeltramiNet(width=4, dilations=[[1]], steps=1), lambda u: (u, 0.1)),
    "blind": Use(lambda: tb.BeltramiNet(width=4, dilations=[[]], blind=True, structure=True)),
}
HABITS = {}


def habit(function):
    HABITS[function.__name__] = function
    return function


class Model(nn.Module):
    """A layer as a function of one image."""

    def __init__(self, name):
        super().__init__()
        self.name, self.layer = name, LAYERS[name].make()

    def forward(self, u):
        return self.layer(*LAYERS[self.name].arguments(u))


def outcome(model, u, run=None):
    """The result, then the gradients of the image and of all parameters."""
    u = u.detach().requires_grad_()
    out = (model if run is None else run)(u)
    return out.detach(), *torch.autograd.grad(out.square().mean(), [u, *model.parameters()])


def logarithms(model):
    """Each submodule that has a value such as β, and that value's name."""
    for module in list(model.modules()):
        for name, _ in list(module.named_parameters(recurse=False)):
            if name.startswith("log_") and hasattr(type(module), name[4:]):
                yield module, name[4:]


@habit
def copies_and_pickles(model, u):
    expected = outcome(model, u)  # Also after a call, which must leave no graph in the module.
    torch.save(model, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        close(outcome(twin, u), expected, 0)


@habit
def builds_on_meta(model, u):
    with torch.device("meta"):
        twin = Model(model.name) if model.name != "blur" else copy.deepcopy(model).to("meta")
    copy.deepcopy(twin).to_empty(device="cpu").layer.reset_parameters()
    twin.load_state_dict(model.state_dict(), assign=True)
    close(outcome(twin, u), outcome(model, u), 0)


@habit
def autocasts(model, u):
    kind, autocast, expected = type(model.layer), torch.autocast("cpu"), outcome(model, u)
    tolerance = 3e-2 if kind is tb.BeltramiNet else 1e-6
    close(outcome(model, u, autocast(model)), expected, tolerance)
    # PyTorch advises against a backward pass under autocast, which rounds every matrix product.
    with autocast:
        found = outcome(model, u)
    close(found, expected, 1e-5 if kind is tb.Refine else tolerance)


@habit
def halves(model, u):
    found = outcome(copy.deepcopy(model).bfloat16(), u.bfloat16())
    assert found[0].dtype == torch.bfloat16 and all(x.isfinite().all() for x in found)
    close(found[0].float(), model(u.bfloat16().float()).detach(), 3e-2)


@habit
def passes_any_layout(model, u):
    model, expected = model.to(memory_format=torch.channels_last), outcome(model, u)
    strided = u.repeat_interleave(2, -1)[..., ::2]
    for x in (u.to(memory_format=torch.channels_last), u.mT.contiguous().mT, strided):
        close(outcome(model, x), expected, 1e-4)


@habit
def activates_in_place(model, u):
    for x in (u, u.to(memory_format=torch.channels_last)):
        before = x.clone()
        found = outcome(model, x, lambda x: model(x).sub_(0.5).relu_())
        close(found, outcome(model, x, lambda x: (model(x) - 0.5).relu()), 1e-6)
        assert x.equal(before)


@habit
def maps(model, u):
    if LAYERS[model.name].reads_values:
        with pytest.raises(RuntimeError):
            torch.vmap(model)(u[:, None])
    else:
        close(torch.vmap(model)(u[:, None])[:, 0], model(u), 1e-5)


@habit
def compiles(model, u):
    torch.compiler.reset()
    whole = not LAYERS[model.name].reads_values
    compiled = torch.compile(model, fullgraph=whole, backend="aot_eager")
    close(outcome(model, u, compiled), outcome(model, u), 1e-4)


@habit
def trains_under_ddp(model, u):
    expected = outcome(model, u)[2:]
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        for options in ({}, {"find_unused_parameters": True}, {"static_graph": True}):
            parallel = nn.parallel.DistributedDataParallel(copy.deepcopy(model), **options)
            for _ in range(2):  # DDP notices an unused parameter in the second step.
                parallel.zero_grad()
                parallel(u).square().mean().backward()
            close(tuple(p.grad for p in parallel.parameters()), expected, 1e-6)
    finally:
        distributed.destroy_process_group()


@habit
def checkpoints_and_offloads(model, u):
    expected, calls = outcome(model, u), []
    model.register_forward_pre_hook(lambda *_: calls.append(1))
    close(outcome(model, u, lambda x: checkpoint(model, x, use_reentrant=False)), expected, 1e-6)
    assert len(calls) == 2
    with torch.autograd.graph.save_on_cpu():
        close(outcome(model, u), expected, 1e-6)


@habit
def differentiates_twice(model, u):
    assert torch.autograd.gradgradcheck(
        model.double(), [u[:1, :, :4, :4].double().requires_grad_()], fast_mode=True
    )


@habit
def penalises_the_gradient_after_a_relu(model, u):
    """Equal neighbours lie on the kink of a norm."""
    x = u.masked_fill(torch.arange(u.shape[-1]) < 4, 0).requires_grad_()
    (grad,) = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)
    grad.square().sum().backward()
    assert all(p.grad.isfinite().all() for p in (x, *model.parameters()))


@habit
def accumulates_and_shares(model, u):
    """One layer on two inputs before a backward pass, which is then repeated."""
    expected = outcome(model, u)[2:]
    loss = sum(model(x).square().mean() for x in u.split(1)) / 4
    loss.backward(retain_graph=True)
    loss.backward()
    close(tuple(p.grad for p in model.parameters()), expected, 1e-4)


@habit
def freezes(model, u):
    expected = outcome(model, u)[:2]
    out = model.requires_grad_(False).eval()(u.requires_grad_())
    close((out.detach(), *torch.autograd.grad(out.square().mean(), u)), expected, 1e-6)
    assert not model(u.detach()).requires_grad


@habit
def validates_and_then_trains(model, u):
    with torch.inference_mode():
        result = model(u.clone())
    close(outcome(model, u)[0], result.clone(), 1e-5)


@habit
def passes_an_empty_batch(model, u):
    out = model(u[:0])
    out.sum().backward()
    assert out.shape == u[:0].shape


@habit
def overflows_under_a_scaler(model, u):
    out = model(u)
    out.backward(torch.full_like(out, torch.inf))
    assert not all(p.grad.isfinite().all() for p in model.parameters())


@habit
def averages_weights(model, u):
    average = AveragedModel(model, use_buffers=True)
    for _ in range(2):
        average.update_parameters(model)
    close(average(u), model(u), 1e-6)


@habit
def swaps_weights(model, u):
    twin = copy.deepcopy(model)
    flat = nn.utils.parameters_to_vector(model.parameters()) + 0.01
    nn.utils.vector_to_parameters(flat, twin.parameters())
    close(torch.func.functional_call(model, twin.state_dict(), u), twin(u), 1e-5)


class Doubled(nn.Module):
    def forward(self, x):
        return 2 * x

    def right_inverse(self, x):
        return x / 2


@habit
def parametrises_and_prunes(model, u):
    for wrap in (
        lambda module, name: parametrize.register_parametrization(module, name, Doubled()),
        prune.identity,
    ):
        wrapped, plain = copy.deepcopy(model), copy.deepcopy(model)
        pairs = list(zip(logarithms(wrapped), logarithms(plain), strict=True))
        for (module, name), (twin, _) in pairs:
            wrap(module, f"log_{name}")
            for x in (module, twin):
                setattr(x, name, 0.7)
        close(wrapped(u), plain(u), 1e-5)
        for x in (wrapped, plain):
            torch.manual_seed(1)
            x.layer.reset_parameters()
        close(wrapped(u), plain(u), 1e-5)


def test_every_public_layer_is_in_the_table():
    public = [getattr(tb, name) for name in tb.__all__]
    modules = {x for x in public if isinstance(x, type) and issubclass(x, nn.Module)}
    layers = {x for x in modules if not issubclass(x, tb.Fidelity)}
    assert {type(use.make()) for use in LAYERS.values()} == layers


@pytest.mark.parametrize("name", sampled(LAYERS, "beltrami", "rre", "strang"))
@pytest.mark.parametrize("how", sampled(HABITS, *(x for x in HABITS if x != "compiles")))
def test_a_layer_survives_a_habit(how, name):
    HABITS[how](Model(name), torch.rand(2, 3, 8, 10))


def test_a_parametrisation_without_an_inverse_can_be_reset_but_refuses_a_value():
    layer = tb.BeltramiDiffusion(3.0)
    parametrize.register_parametrization(layer, "log_beta", nn.Softplus())
    first = layer.beta.item()
    layer.parametrizations.log_beta.original.data += 1
    layer.reset_parameters()
    assert layer.beta.item() == pytest.approx(first)
    with pytest.raises(RuntimeError, match="right_inverse"):
        layer.beta = 5.0


@pytest.mark.parametrize("options", [{}, {"periodic": True}, {"pivot": True}, {"dim": 0}])
def test_an_in_place_activation_may_follow_a_solve(options, backend):
    x, options = torch.rand(3, 5, requires_grad=True), options | {"backend": backend}
    found, right = (
        torch.autograd.grad(relu(tb.solve_tridiagonal(x, 3 + x, x, x - 0.5, **options)).sum(), x)
        for relu in (torch.relu_, torch.relu)
    )
    close(found, right, 0)


@pytest.mark.parametrize("shape", [(1, 16, 8, 9), (3, 8, 9), (1, 3, 300, 300)])
def test_an_in_place_activation_may_follow_each_kind_of_kernel(shape):
    u = torch.rand(shape).movedim(-3, -1).contiguous().movedim(-1, -3).requires_grad_()
    layer = tb.BeltramiDiffusion(steps=1)
    close(*(torch.autograd.grad(f(layer(u)).sum(), u) for f in (torch.tanh_, torch.tanh)), 0)
