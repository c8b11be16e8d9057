"""The solve and the layers under every mode of PyTorch, against plain eager results."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from torch.autograd import gradgradcheck

import torch_beltrami as tb
from tests.helpers import close, rand, sampled
from tests.layers.models import MODELS, Enlarging, Net, Solve, saved_images, with_gradients

QUICK_TO_TRACE = "solve", "beltrami"
traced = pytest.mark.parametrize("model", sampled(MODELS, *QUICK_TO_TRACE), indirect=True)


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]()


@pytest.fixture
def dynamic(model):
    if torch.__version__ < "2.7" and isinstance(getattr(model, "fidelity", None), tb.Blur):
        pytest.skip("this PyTorch has no FFT of a symbolic size")


@pytest.mark.slow
@traced
def test_compiles_once_to_a_full_graph_with_dynamic_shapes(model, dynamic):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for i, shape in enumerate([(2, 3, 10, 14), (4, 3, 18, 12)]):
        u = torch.rand(shape)
        with torch.compiler.set_stance("fail_on_recompile" if i else "default"):
            close(with_gradients(compiled, model, u), with_gradients(model, model, u), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "beltrami"])
@pytest.mark.full
def test_inductor_gives_the_same_values_and_gradients(name):
    torch.compiler.reset()
    model = MODELS[name]()
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for u in (torch.rand(2, 3, 9, 11), torch.rand(4, 3, 13, 8)):
        close(with_gradients(compiled, model, u), with_gradients(model, model, u), 1e-5)


@pytest.mark.slow
@traced
def test_an_exported_program_runs_on_other_sizes(model, dynamic):
    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    program = torch.export.export(model, (torch.rand(2, 3, 10, 14),), dynamic_shapes=(free,))
    torch.export.save(program, file := io.BytesIO())
    u = torch.rand(3, 3, 16, 8)
    close(torch.export.load(io.BytesIO(file.getvalue())).module()(u), model(u), 1e-5)


def test_vmap_equals_a_loop(model):
    u = torch.rand(3, 2, 3, 6, 7)
    close(torch.vmap(model)(u), torch.stack([model(x) for x in u]), 1e-5)


@pytest.mark.first_case
def test_per_sample_gradients_equal_autograd(model):
    u, parameters = rand(2, 1, 3, 6, 7), dict(model.double().named_parameters())

    def loss(parameters, x):
        return torch.func.functional_call(model, parameters, x).square().mean()

    grads = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, u)
    close(tuple(g[1] for g in grads.values()), with_gradients(model, model, u[1])[1][1:])


@pytest.mark.first_case
def test_forward_mode_equals_a_finite_difference(model):
    model, u, v = model.double(), rand(1, 3, 6, 7), rand(1, 3, 6, 7)
    expected = (model(u + 1e-7 * v) - model(u - 1e-7 * v)) / 2e-7
    close(torch.func.jvp(model, (u,), (v,))[1], expected, 1e-6)
    with torch.autograd.forward_ad.dual_level():
        out = model(torch.autograd.forward_ad.make_dual(u, v))
        close(torch.autograd.forward_ad.unpack_dual(out).tangent, expected, 1e-6)


@pytest.mark.full
@pytest.mark.slow
def test_forward_mode_is_not_zero_under_the_compiler():
    model, u = tb.BeltramiDiffusion(3.0, steps=1), torch.rand(1, 1, 3, 4)

    def tangent(x):
        return torch.func.jvp(model, (x,), (x,))[1]

    close(torch.compile(tangent, fullgraph=True, backend="eager")(u), tangent(u), 1e-5)


@pytest.mark.first_case
def test_double_backward_is_right(model):
    model = Enlarging(steps=40) if isinstance(model, Enlarging) else model  # It must converge.
    assert gradgradcheck(model.double(), [rand(1, 3, 4, 4, grad=True)], fast_mode=True)


def test_batched_gradients_equal_a_loop():
    model, u = MODELS["beltrami"](), rand(1, 1, 3, 4)
    close(*(torch.autograd.functional.jacobian(model, u, vectorize=v) for v in (True, False)))


def test_autocast_does_not_lower_the_precision(model):
    u = torch.rand(2, 3, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        result = model(u)
    close(result, model(u), 2e-2 if isinstance(model, Net) else 0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "solve"])
def test_half_types_are_computed_in_float32(name, dtype):
    model, u = MODELS[name](), torch.rand(2, 3, 8, 8).to(dtype)
    expected = model(u.float()).to(dtype)
    close(model(u), expected, 0)
    close(model.to(dtype)(u), expected, 3e-2)


def test_channels_last_gives_the_same_values_in_the_same_format(model):
    u = torch.rand(2, 3, 8, 9)
    result = model(u.to(memory_format=torch.channels_last))
    close(result, model(u), 1e-6)
    assert isinstance(model, Solve) or result.is_contiguous(memory_format=torch.channels_last)


def test_the_meta_device_gives_shapes_so_no_value_is_read(model):
    u = torch.empty(2, 3, 8, 9, device="meta")
    out, grads = with_gradients(model.to("meta"), model, u)
    assert out.is_meta and out.shape == grads[0].shape == u.shape


def test_a_layer_built_on_meta_can_be_filled_in():
    with torch.device("meta"):
        layer = MODELS["beltrami"]()
    assert "beta=..." in repr(layer)
    layer.to_empty(device="cpu").reset_parameters()
    close(layer.state_dict(), MODELS["beltrami"]().state_dict(), 0)


def test_inference_mode_copies_and_pickles_give_the_same_values(model):
    u = torch.rand(2, 3, 8, 9)
    with torch.inference_mode():
        close(model(u), (expected := model(u.clone())), 0)
    close(model(u), expected, 1e-5)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(twin(u), model(u), 0)


@pytest.mark.parametrize("name", ["beltrami", "plain", "blur", "nonlinear", "monte"])
def test_checkpointing_saves_memory_and_changes_no_gradient(name):
    u, results = torch.rand(2, 3, 16, 16), []
    for checkpoint in (False, True):
        model = MODELS[name](checkpoint=checkpoint)
        results.append(with_gradients(model, model, u))
    close(*results, 1e-6)
    assert saved_images(model, u.requires_grad_()) < model.steps + 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda: tb.BeltramiDiffusion(lam=0.1, steps=10),
        lambda: tb.BeltramiDiffusion(lam=0.1, steps=10, ndim=3, fidelity=tb.Charbonnier()),
        lambda: tb.NonlinearDiffusion(steps=10, presmooth=1.0),
        lambda: tb.MONTE(0.1, steps=10),
    ],
)
def test_a_fused_step_keeps_only_its_input(make):
    assert 10 <= saved_images(make(), torch.rand(2, 3, 32, 32, requires_grad=True)) < 10.1


@pytest.mark.slow
@pytest.mark.full
def test_registered_operators_pass_opcheck():
    ops = torch.ops.torch_beltrami
    u, target, guide, lam = (rand(2, c, 4, 5, grad=True) for c in (3, 3, 2, 1))
    one, method = rand(1, 1, 1, 1, grad=True), ("lod", "one_sided", [1.0, 2.0], "numba")
    volume, unit = rand(1, 1, 3, 4, 5), rand(1, 1, 1, 1, 1)
    ring = "numba", [1.0, 2.0], [0, 1], "douglas", "one_sided", 0.0
    fields = [x.detach() for x in (u, u, target, guide, one, lam, one)]
    for operator, arguments in [
        (ops.solve, (-lam, 3 + lam, -lam, u, -1, False, "numba")),
        (ops.solve, (-lam, 3 + lam, -lam, u, -2, True, "torch")),
        (ops.step, (u, target, guide, one, lam, one, *method)),
        (ops.step, (u, None, None, one, one, one, *method)),
        (
            ops.step,
            (volume, None, None, unit, unit, unit, "douglas", "central", [1.0] * 3, "numba"),
        ),
        (ops.step_backward, (*fields, *method)),
        (ops.beltrami_step, (u, target, guide, one, lam, one, None, *ring)),
        (ops.beltrami_step_backward, (fields[0], [True] * 6 + [False], *fields[1:], None, *ring)),
    ]:
        leaves = [
            x.detach().requires_grad_(x.requires_grad) if torch.is_tensor(x) else x
            for x in arguments
        ]
        assert set(torch.library.opcheck(operator.default, leaves).values()) == {"SUCCESS"}


def test_a_call_leaves_no_tensor_for_the_garbage_collector(model, no_grad):
    model(torch.rand(1, 3, 8, 8))  # Compiling kernels makes cycles of its own.
    gc.disable()
    try:
        model(u := torch.rand(1, 3, 8, 8))
        alive = weakref.ref(u)
        del u
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
def test_torchscript_traces_it_as_tensorboard_does(model):
    u = torch.rand(2, 3, 6, 8)
    close(torch.jit.trace(model.eval(), u)(1 - u), model(1 - u), 1e-5)
