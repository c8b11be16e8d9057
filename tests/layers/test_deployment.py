"""Layers outside Python, and on devices that this machine may lack."""

import io
import zipfile

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_beltrami as tb
from tests.helpers import close, sampled
from tests.layers.models import MODELS, Blind, Enlarging, in_onnxruntime, with_gradients

recent = pytest.mark.skipif(torch.__version__ < "2.9", reason="needs PyTorch's present exporters")


class General(nn.Module):
    def forward(self, u):
        ring = tb.solve_tridiagonal(u, 3 + u, -u, u, periodic=True)
        return ring + tb.solve_tridiagonal(2 + u, u, -2 - u, u, 1, periodic=True, pivot=True)


class Volume(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tb.BeltramiDiffusion(3.0, 0.1, steps=1, ndim=3, fidelity=tb.Charbonnier())

    def forward(self, u):
        return self.layer(u)


PORTABLE = {**MODELS, "general": General, "volume": Volume, "blind": Blind}
PORTABLE["slopes"] = lambda: Enlarging(slopes=True, steps=1)
PORTABLE["tiny eps"] = lambda: nn.Sequential(
    tb.BeltramiDiffusion(3.0, 0.2, steps=1, fidelity=tb.Charbonnier(1e-9)),
    tb.MONTE(0.3, steps=1, eps=1e-4),
)
del PORTABLE["plain"]


def with_a_blank(*shape):
    """A random image and a blank one, on which a layer needs each tiny term that it adds."""
    return torch.stack([torch.rand(shape), torch.full(shape, 0.5)])


FREE = ["solve", "features", "nonlinear", "propagate", "upsample", "backbone", "blind"]


@recent
@pytest.mark.slow
@pytest.mark.parametrize("name", sampled([x for x in PORTABLE if x not in FREE]))
def test_onnxruntime_gives_the_eager_result_from_standard_operators(name, tmp_path):
    model, example, u = PORTABLE[name](), torch.rand(2, 3, 5, 7), with_a_blank(3, 5, 7)
    close(in_onnxruntime(model, example, u, tmp_path), model(u).detach(), 1e-4)


@recent
@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(FREE, "solve"))
def test_an_onnx_model_with_a_free_height_and_width_runs_at_odd_sizes(name, tmp_path):
    free = {axis: torch.export.Dim(f"axis_{axis}", min=4) for axis in (2, 3)}
    model, example, u = PORTABLE[name](), torch.rand(2, 3, 64, 48), with_a_blank(3, 37, 7)
    result = in_onnxruntime(model, example, u, tmp_path, dynamic_shapes=(free,))
    close(result, model(u).detach(), 1e-4)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", ["solve", "beltrami", "plain", "monte", "net"])
def test_the_torchscript_exporter_is_refused_with_the_remedy(name):
    with pytest.raises(RuntimeError, match="dynamo=True"):
        torch.onnx.export(MODELS[name](), (torch.rand(1, 3, 5, 7),), io.BytesIO(), dynamo=False)


@pytest.mark.full
@recent
@pytest.mark.slow
def test_the_pytorch_back_end_decomposes_into_standard_operators():
    model, u = MODELS["plain"](), torch.rand(1, 3, 5, 7)
    program = torch.export.export(model, (u,)).run_decompositions()
    assert not any("torch_beltrami" in str(node.target) for node in program.graph.nodes)
    close(program.module()(u), model(u), 1e-5)


@recent
@pytest.mark.slow
@pytest.mark.full
def test_an_aotinductor_package_does_not_call_back(tmp_path):
    model, u = tb.BeltramiDiffusion(3.0, 0.2, steps=1), torch.rand(1, 2, 3, 5)
    program, path = torch.export.export(model, (u,)), str(tmp_path / "model.pt2")
    torch._inductor.aoti_compile_and_package(program, package_path=path)
    with zipfile.ZipFile(path) as package:
        texts = [package.read(name) for name in package.namelist() if name.endswith(".json")]
    assert texts and not any(b"torch_beltrami::" in text for text in texts)
    close(torch._inductor.aoti_load_package(path)(u), model(u).detach(), 1e-5)


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "beltrami", "nonlinear", "monte"])
def test_exported_and_compiled_graphs_name_no_back_end(name):
    model, u, graphs = MODELS[name](), torch.rand(1, 3, 5, 7), []
    torch.export.save(torch.export.export(model, (u,)), file := io.BytesIO())
    graphs.append(torch.export.load(io.BytesIO(file.getvalue())).run_decompositions().graph)
    torch.compiler.reset()
    torch.compile(model, fullgraph=True, backend=lambda g, _: graphs.append(g.graph) or g)(u)
    for graph in graphs:
        words = {x for node in graph.nodes for x in node.args if isinstance(x, str)}
        assert "auto" in words and not words & {"numba", "triton", "torch"}


@pytest.mark.parametrize("name", ["solve", "beltrami", "nonlinear", "monte"])
def test_a_graph_runs_where_there_are_no_kernels(name, monkeypatch):
    model, u = MODELS[name](), torch.rand(1, 3, 5, 7)
    expected = with_gradients(model, model, u)
    monkeypatch.setattr("torch_beltrami._kernels.choose", lambda *_: "torch")
    monkeypatch.setattr("torch_beltrami._kernels._plans", {})
    close(with_gradients(model, model, u), expected, 1e-5)


@pytest.mark.filterwarnings("error:the Triton")
def test_fake_cuda_tensors_are_traced_without_a_device(no_grad):
    with FakeTensorMode():
        u = torch.empty(1, 3, 5, 7, device="cuda")
        assert tb.functional.beltrami_step(u, beta=1.0, dt=1.0).device.type == "cuda"


class Doubles(TorchDispatchMode):
    """Notes the operations that make float64 on the meta device, which stands in for MPS."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves(result) if torch.is_tensor(x) and x.is_meta]
        self.seen += [function for x in tensors if x.dtype in (torch.float64, torch.complex128)]
        return result


@pytest.mark.first_case
@pytest.mark.parametrize("name", PORTABLE)
def test_the_pytorch_path_asks_its_device_for_no_float64(name, monkeypatch):
    monkeypatch.setattr("torch_beltrami._kernels.pytorch.modes.leaving_python", lambda: True)
    model, u = PORTABLE[name]().to("meta"), torch.empty(1, 3, 5, 7, device="meta")
    with Doubles() as mode:
        with_gradients(model, model, u)
        assert mode.seen == []
        u.double()
    assert mode.seen


def test_a_float64_kernel_follows_its_layer_to_a_device_without_the_type():
    def move(x):
        if x.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return x

    layer = tb.BeltramiDiffusion(lam=1.0, fidelity=tb.Blur(torch.ones(2, 2).double().numpy()))
    assert layer._apply(move).fidelity.kernel.dtype == torch.float32
