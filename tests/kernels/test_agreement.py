"""Every fused step against the PyTorch path: Triton on a GPU, or else in its interpreter."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import HAS_TRITON, close, rand
from tests.kernels.helpers import GPU, assert_agree
from torch_beltrami.functional import beltrami_step

SCHEMES = ["douglas", "lod", "aos", "explicit"]
triton = pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("stencil", ["one_sided", "central"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1), (2, 3, 1, 9), (3, 1, 8, 1), (2, 4, 17, 23), (1, 2, 75, 301)]
)
def test_numba_agrees_with_pytorch(scheme, stencil, dtype, shape):
    for rich in (False, True):
        assert_agree("numba", shape, dtype, rich, scheme=scheme, stencil=stencil)


@pytest.mark.first_case
@pytest.mark.parametrize("shape", [(1, 2, 129, 1100), (3, 1, 1100, 70), (1, 1, 3, 40000)])
@pytest.mark.parametrize("scheme", ["douglas", "aos"])
@pytest.mark.parametrize("count", [2, 5])
def test_numba_agrees_across_bands_strips_and_threads(shape, scheme, count, threads):
    threads(count)
    assert_agree("numba", shape, torch.float64, True, scheme=scheme)


def test_charbonnier_ignores_an_outlier_whose_square_overflows():
    u = rand(1, 3, 40, 40).float()
    observed = u.clone()
    observed[0, 0, 5, 5] = -3e38
    options = {"beta": 10.0, "lam": 0.1, "dt": 1.0, "fidelity": tb.Charbonnier()}
    fused, plain = (beltrami_step(u, observed, backend=b, **options) for b in ("numba", "torch"))
    assert fused.isfinite().all()
    close(fused, plain, 1e-5)


@pytest.mark.first_case
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("height", "count"), [(33, 1), (34, 2), (35, 3), (52, 4)])
def test_numba_agrees_however_short_the_last_band(scheme, height, count, threads):
    threads(count)
    for rich, stencil in ((False, "central"), (True, "one_sided")):
        shape = (1, 5, height, 530)
        assert_agree("numba", shape, torch.float64, rich, scheme=scheme, stencil=stencil)


@pytest.mark.first_case
@triton
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("shape", "dtype", "rich", "stencil"),
    [
        ((2, 2, 3, 5), torch.float64, True, "central"),
        ((2, 1, 4, 3), torch.float32, False, "one_sided"),
        ((1, 1, 1, 1), torch.float32, True, "one_sided"),
    ],
)
def test_triton_agrees_with_pytorch(scheme, shape, dtype, rich, stencil):
    assert_agree("triton", shape, dtype, rich, GPU, scheme=scheme, stencil=stencil)


@triton
@pytest.mark.parametrize("scheme", ["aos", "afi"])
def test_huge_steps_agree_with_a_fused_step_or_only_the_solve(scheme):
    u = torch.rand(1, 4, 6, device=GPU)
    layers = (
        tb.NonlinearDiffusion(0.3, 1e6, 1, scheme=scheme, backend=b) for b in ("triton", "torch")
    )
    close(*(layer.to(GPU)(u) for layer in layers), 1e-5)


@pytest.mark.first_case
@triton
@pytest.mark.parametrize("row_sums", [False, True])
@pytest.mark.parametrize("n", [4608, 5001])
def test_one_long_system_is_shared_among_many_programs(n, row_sums, launches, monkeypatch):
    monkeypatch.setattr("torch_beltrami._kernels.triton.launch.ENOUGH_THREADS", 1000)
    lower, upper, rhs = (-50 * rand(1, n).to(GPU) for _ in range(3))
    arguments = (
        lower,
        0.01 + rand(1, n).to(GPU) - (lower + upper) * (not row_sums),
        upper,
        rhs,
        -1,
        row_sums,
    )
    close(*(torch.ops.torch_beltrami.solve(*arguments, b) for b in ("triton", "torch")), 1e-8)
    assert max(launch.programs for launch in launches) >= 12


@pytest.mark.parametrize("stencil", ["one_sided", "central"])
@pytest.mark.parametrize(
    ("shape", "count"),
    [((2, 16, 1, 2), 1), ((3, 17, 5, 1), 1), ((1, 70, 37, 45), 3), ((4, 32, 19, 33), 2)],
)
def test_channels_last_agrees_and_is_never_copied_to_planes(
    shape, count, stencil, threads, monkeypatch
):
    threads(count)
    u, results = rand(*shape).contiguous(memory_format=torch.channels_last).requires_grad_(), []
    for backend in ("torch", "numba"):
        layer = tb.BeltramiDiffusion(
            2.0, 0.3, steps=2, stencil=stencil, spacing=(0.8, 1.3), backend=backend
        )
        out = layer.double()(u, dt=u[:, :1].detach())
        results.append([out, *torch.autograd.grad(out.relu_().square().sum(), [u, layer.log_beta])])
    close(*results)
    monkeypatch.setattr("torch_beltrami._kernels.numba.step2d.plans._arranged", None)
    monkeypatch.setattr("torch_beltrami._kernels.numba.step2d.plans.addresses", None)
    assert layer(u).is_contiguous(memory_format=torch.channels_last)


@pytest.mark.first_case
@pytest.mark.parametrize("backend", ["numba", pytest.param("triton", marks=triton)])
@pytest.mark.parametrize("name", ["u", "observed", "guide", "beta"])
def test_each_gradient_is_right_when_it_is_the_only_one(backend, name):
    device = GPU if backend == "triton" else "cpu"
    inputs = {x: rand(2, 2, 4, 5).to(device) for x in ("u", "observed", "guide")}
    inputs["beta"] = rand(2, 1, 1, 1).to(device)
    inputs[name].requires_grad_()
    outs = (beltrami_step(**inputs, lam=0.2, dt=1.0, backend=b) for b in (backend, "torch"))
    close(*(torch.autograd.grad(out.square().sum(), inputs[name]) for out in outs))
