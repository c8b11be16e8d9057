"""The layers under other people's tools: MONAI, FX, FSDP, hooks, the compiler and FLOP counters."""

import pytest
import torch
from torch import fx, nn
from torch.nn.utils import prune

import torch_beltrami as tb
from tests.helpers import ROOT, close, sampled, torchrun
from tests.layers.models import MODELS, Blind, with_gradients


class Pieces(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tb.BeltramiDiffusion(3.0, steps=2)

    def forward(self, u):
        u = self.layer.step(u, guide=2 * u) + self.layer.trajectory(u, mask=u[:, :1] > 0.1)[1]
        return tb.functional.beltrami_step(u, beta=self.layer.beta, dt=1.0)


ALL = {
    **MODELS,
    "blind": Blind,
    "pieces": Pieces,
    "steady": lambda: tb.RRE(tb.BeltramiDiffusion(3.0, 1.0)),
    "to a tolerance": lambda: tb.MONTE(0.3),
}


@pytest.fixture
def meta_tensor():
    return pytest.importorskip("monai.data").MetaTensor


@pytest.mark.first_case
@pytest.mark.parametrize("name", ALL)
def test_monais_tensors_give_the_same_values_and_gradients_and_keep_their_affine(name, meta_tensor):
    model, u, affine = ALL[name](), torch.rand(2, 3, 9, 10), torch.diag(torch.arange(1.0, 5))
    out, grads = with_gradients(model, model, meta_tensor(u, affine))
    plain = [x.as_subclass(torch.Tensor) for x in (out, *grads)]
    expected, expected_grads = with_gradients(model, model, u)
    close(plain, [expected, *expected_grads], 1e-6)
    close(out.affine, affine.double())


def test_restorations_take_and_give_monais_tensors(meta_tensor):
    image = torch.rand(1, 24, 24)
    for restore in (tb.denoise, lambda x: tb.deblur(x, torch.ones(3, 3))):
        result = restore(meta_tensor(image, meta={"patient": 7}))
        close(result.as_tensor(), restore(image), 0)
        assert result.meta["patient"] == 7
    close(tb.estimate_noise(meta_tensor(image)), tb.estimate_noise(image), 0)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ALL)
def test_fx_records_a_layer_as_one_call(name):
    model, u = nn.Sequential(nn.Conv2d(3, 3, 1), ALL[name](), nn.ReLU()), torch.rand(2, 3, 9, 10)
    traced = fx.symbolic_trace(model)
    close(with_gradients(traced, model, u), with_gradients(model, model, u), 0)
    assert len(traced.graph.nodes) < 25


@pytest.mark.parametrize("name", ["beltrami", "nonlinear", "monte", "steady"])
def test_fx_traces_a_layer_by_itself(name):
    layer, u = ALL[name](), torch.rand(2, 3, 9, 10)
    keys = list(layer.state_dict())
    close(fx.symbolic_trace(layer)(u), layer(u), 0)
    assert list(layer.state_dict()) == keys


def test_torchvision_extracts_the_features_of_a_layer():
    extraction = pytest.importorskip("torchvision.models.feature_extraction")
    model, u = (
        nn.Sequential(nn.Conv2d(3, 3, 1), tb.BeltramiDiffusion(), nn.ReLU()),
        torch.rand(1, 3, 8, 8),
    )
    close(extraction.create_feature_extractor(model, {"1": "out"})(u)["out"], model[:2](u), 0)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="needs FSDP on the CPU")
@pytest.mark.full
def test_both_versions_of_fsdp_train_every_layer_and_print():
    assert torchrun(ROOT / "tests/layers/sharded.py").count("trained alike") == 2


def offload(model):
    """As accelerate does: a module has its tensors only while it is called."""
    for module in model.modules():
        real = {**module._parameters}, {**module._buffers}

        def put(module, tensors):
            module._parameters.update(tensors[0])
            module._buffers.update(tensors[1])

        absent = [{k: x if x is None else x.to("meta") for k, x in part.items()} for part in real]
        put(module, absent)
        module.register_forward_pre_hook(lambda m, _, real=real: put(m, real))
        module.register_forward_hook(lambda m, *_, absent=absent: put(m, absent))


@pytest.mark.parametrize("name", ["steady", "blur", "net", "blind"])
def test_hooks_can_supply_the_weights_of_every_submodule(name, no_grad):
    model, u = ALL[name](), torch.rand(2, 3, 9, 10)
    expected = model(u)
    offload(model)
    close(model(u), expected, 1e-5)


def test_a_pruned_layer_trains_inside_rre_and_a_subclass_keeps_its_own_step():
    steady, u = ALL["steady"](), torch.rand(1, 3, 6, 6)
    prune.identity(steady.layer, "log_beta")
    for _ in range(2):
        steady(u).square().sum().backward()
    assert steady.layer.log_beta_orig.grad.abs() > 0

    class Clipped(tb.BeltramiDiffusion):
        def forward(self, u):
            return super().forward(u)

        def step(self, u, **keywords):
            return super().step(u, **keywords).clamp(max=0.4)

    assert tb.RRE(Clipped(lam=1.0))(u).max() < 0.401


def graphs(function, calls):
    torch.compiler.reset()
    made = []
    compiled = torch.compile(function, backend=lambda graph, _: made.append(graph) or graph)
    for arguments in calls:
        close(compiled(*arguments), function(*arguments), 1e-5)
    return len(made)


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="this compiler fixes every float")
@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
@pytest.mark.parametrize("name", sampled(["beta", "lam", "contrast", "sigma"], "beta"))
def test_a_number_that_changes_needs_two_graphs_at_most(name, compiler):
    from torch._dynamo.testing import CompileCounterWithBackend

    layers = {"contrast": tb.NonlinearDiffusion(steps=1), "sigma": MODELS["net"]().net}
    layer, u = layers.get(name, tb.BeltramiDiffusion(steps=1)), torch.rand(1, 3, 8, 8)
    torch.compiler.reset()
    compiled = torch.compile(layer, backend=(counter := CompileCounterWithBackend(compiler)))
    for value in (0.1, 0.15, 0.2, 0.25, 0.3):
        close(compiled(u, **{name: value}), layer(u, **{name: value}), 1e-5)
    assert counter.frame_count <= 2


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady", "to a tolerance"])
def test_what_stops_at_a_tolerance_stays_out_of_the_graph(name):
    first, layer, last = nn.Conv2d(3, 3, 1), ALL[name](), nn.Conv2d(3, 3, 1)
    assert graphs(lambda u: last(layer(first(u))), [[torch.rand(2, 3, 9, 10)]] * 2) == 2


@pytest.mark.first_case
@pytest.mark.parametrize(
    "name", ["solve", "beltrami", "nonlinear", "monte", "propagate", "upsample"]
)
def test_flop_counters_count_the_operators_in_proportion_to_the_image(name):
    from torch.utils.flop_counter import FlopCounterMode

    def count(width, backward):
        with FlopCounterMode(display=False) as counter, torch.set_grad_enabled(backward):
            out = MODELS[name]()(torch.rand(1, 3, 8, width))
            if backward:
                out.sum().backward()
        return counter.get_total_flops()

    assert 8 * 3 * 64 <= count(8, False) == count(16, False) / 2 < count(8, True) / 1.5
