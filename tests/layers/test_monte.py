import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests import dense
from tests.helpers import close, noisy, psnr, rand
from torch_beltrami._kernels.pytorch import memory

MODELS = ["pm", "tv", "itv", "ccad"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scheme", ["explicit", "aos"])
@pytest.mark.parametrize("size", [(1, 1), (4, 10), (3, 2, 4)])
def test_each_model_follows_the_papers_equations(model, scheme, size, backend, no_grad):
    u, options = rand(2, *size), {"ndim": len(size), "backend": backend, "dtype": torch.float64}
    result = tb.MONTE(0.2, model=model, scheme=scheme, steps=3, q=1.7, **options)(u)
    close(result[1].numpy(), dense.monte(u[1], 0.4 / 0.2**2, 3, model, scheme, q=1.7))


@pytest.mark.parametrize("model", MODELS)
def test_the_kernel_agrees_with_pytorch_on_spaced_volumes_and_threads(model, threads, no_grad):
    threads(3)
    u, options = (
        rand(1, 2, 9, 70, 90),
        {"model": model, "steps": 2, "ndim": 3, "spacing": (2, 1, 0.6)},
    )
    close(*(tb.MONTE(0.3, backend=b, **options)(u) for b in ("numba", "torch")))


@pytest.mark.first_case
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scheme", ["explicit", "aos"])
def test_gradcheck_passes_for_the_image_and_eta(model, scheme):
    layer = tb.MONTE(0.3, model=model, scheme=scheme, steps=3)

    def run(u, log_eta):
        return torch.func.functional_call(layer, {"log_eta": log_eta}, u)

    assert gradcheck(run, [rand(1, 4, 5, grad=True), rand(grad=True)], fast_mode=True)


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=3), st.sampled_from(MODELS), st.floats(0.01, 1)
)
def test_the_maximum_principle_holds(size, model, sigma):
    u = torch.rand(1, *size)
    for scheme in ("explicit", "aos"):
        result = tb.MONTE(
            sigma, model=model, steps=6, ndim=len(size), scheme=scheme, dt=50, learn=()
        )(u)
        assert u.min() - 1e-6 <= result.min() and result.max() <= u.max() + 1e-6


def test_each_image_stops_at_the_tolerance_by_itself(photo, backend):
    images = torch.cat([noisy(photo, 0.1), 0.2 * photo])
    layer = tb.MONTE(0.1, learn=(), backend=backend)
    together, alone = layer.solve(images), [layer.solve(image) for image in images]
    assert alone[1].steps < alone[0].steps == together.steps
    assert together.converged.all() and together.residuals[-2, 0] > 0.01
    close(together.value, torch.stack([x.value for x in alone]), 1e-6)
    assert psnr(together.value[:1], photo) > 26


def test_the_step_limit_warns():
    with pytest.warns(RuntimeWarning, match="max_steps=2"):
        tb.MONTE(0.1, max_steps=2)(torch.rand(1, 9, 9))


def test_inference_needs_one_image_beyond_input_and_output(no_grad):
    u, layer = torch.rand(1, 1024, 1024), tb.MONTE(0.1, steps=5)
    layer(u[:, :9, :9])
    memory.release()
    layer(u)
    peak = sum(size for size, _ in memory._blocks.values())  # A block is new only if none is free.
    assert 2 * u.nbytes <= peak < 2.1 * u.nbytes


@pytest.mark.parametrize(
    "option", [{"sigma": 0}, {"model": "rof"}, {"ndim": 1}, {"q": 2}, {"steps": 0}]
)
def test_a_bad_setting_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        tb.MONTE(**{"sigma": 0.1, **option})
