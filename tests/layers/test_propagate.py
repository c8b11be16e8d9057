import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests.helpers import close, rand


@st.composite
def problems(draw):
    """A layer, and a batch of two with at least one sample each."""
    size = draw(st.lists(st.sampled_from([1, 2, 7, 20]), min_size=1, max_size=3))
    torch.manual_seed(draw(st.integers(0, 99)))
    scale, offset = draw(st.sampled_from([(1, 0), (1e-25, 0), (1e30, 0), (1, -1e4)]))
    known = torch.rand(2, 1, *size) < draw(st.sampled_from([0.001, 0.05, 0.9]))
    known.view(2, -1)[:, -1] = True
    weights = draw(st.sampled_from([1e-20, 1.0, 1e20])) * (torch.rand(known.shape) + 0.01)
    guide = draw(st.sampled_from([None, torch.rand(2, 3, *size), 255 * torch.rand(2, 1, *size)]))
    layer = tb.Propagate(ndim=len(size), keep_samples=draw(st.booleans()))
    values = scale * torch.randn(2, 2, *size) + offset
    return layer, values, draw(st.sampled_from([known, known * weights])), guide


@pytest.mark.full
@given(problems())
def test_the_result_lies_between_the_least_and_the_greatest_sample(problem):
    layer, values, confidence, guide = problem
    for result, own, known in zip(layer(*problem[1:]), values, confidence[:, 0] > 0, strict=True):
        low, high = own[:, known].aminmax(dim=1, keepdim=True)
        assert ((low <= result.flatten(1)) & (result.flatten(1) <= high)).all()


@pytest.mark.full
@given(problems())
def test_the_range_is_kept_by_the_steps_themselves_and_not_by_the_final_clamp(problem):
    """The result is linear in the values, so a weighted mean has weights that sum to one."""
    layer, values, confidence, guide = problem
    values = torch.randn_like(values, requires_grad=True)
    result = layer(values, confidence, guide)
    (weights,) = torch.autograd.grad(result.flatten(2)[:, :, 0].sum(), values)
    assert weights.min() >= 0
    close(weights.flatten(2).sum(2), torch.ones(2, 2), 1e-3)


@given(problems())
def test_images_of_a_batch_are_independent(problem):
    layer, *tensors = problem
    alone = layer(*(None if x is None else x[1] for x in tensors))
    scale = alone.abs().max()
    close(layer(*tensors)[1] / scale, alone / scale, 1e-5)


@pytest.mark.first_case
@pytest.mark.parametrize("gap", [math.nan, math.inf, 1e30])
def test_what_the_gaps_hold_affects_neither_values_nor_gradients(gap, backend):
    known, guide, results = torch.rand(2, 1, 12, 13) < 0.1, torch.rand(2, 3, 12, 13), []
    values, layer = torch.randn(2, 2, 12, 13), tb.Propagate(backend=backend)
    for filled in (values, values.masked_fill(~known, gap)):
        inputs = [x.clone().requires_grad_() for x in (filled, known.float(), guide)]
        out = layer(*inputs)
        results.append(
            [out, *torch.autograd.grad(out.square().sum(), [*inputs, *layer.parameters()])]
        )
    close(*results, 0)


@pytest.mark.full
@pytest.mark.parametrize("size", [(5000,), (300, 400), (30, 40, 50)])
def test_one_sample_in_a_corner_fills_everything_under_a_guide_of_noise(size):
    values, known = torch.full((1, *size), math.nan), torch.zeros(1, *size, dtype=torch.bool)
    values.view(-1)[0], known.view(-1)[0] = -7.3, True
    guide = torch.rand(3, *size, requires_grad=True)
    result = tb.Propagate(ndim=len(size))(values, known, guide)
    close(result, torch.full_like(values, -7.3), 0)
    assert torch.autograd.grad(result.mean(), guide)[0].abs().max() < 1e-3


def test_an_image_with_no_sample_gives_zero_and_finite_gradients():
    layer, confidence = tb.Propagate(), torch.zeros(1, 5, 6, requires_grad=True)
    result = layer(torch.full((2, 5, 6), math.nan), confidence, torch.rand(1, 5, 6))
    close(result, torch.zeros(2, 5, 6), 0)
    grads = torch.autograd.grad(result.sum(), [confidence, *layer.parameters()])
    assert all(g.isfinite().all() for g in grads)


@pytest.mark.first_case
@pytest.mark.parametrize("size", [(6,), (4, 5), (2, 3, 4)])
def test_gradients_of_values_confidence_guide_and_parameters_are_right(size, backend):
    layer = tb.Propagate(beta=3.0, ndim=len(size), backend=backend).double()
    known = (torch.arange(math.prod(size)) % 3 == 0).view(1, 1, *size)
    inputs = [(0.2 + rand(2, c, *size)).requires_grad_() for c in (2, 1, 3, 1, 1)]

    def run(values, confidence, guide, beta, dt, *_):
        maps = layer(values, known * confidence, guide, beta=beta, dt=dt)
        return maps + layer(values, known * confidence, guide)

    assert gradcheck(run, [*inputs, *layer.parameters()], fast_mode=True)


@pytest.mark.parametrize("density", [0.001, 0.02, 0.9])
def test_the_defaults_follow_an_edge_at_any_density(density):
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 200)] * 2, indexing="ij")
    disc = (x**2 + y**2 < 0.4).float()[None]
    depth, known = 1000 + 500 * disc + 20 * x, torch.rand(1, 200, 200) < density
    guided, unguided = (
        (tb.Propagate()(depth, known, guide) - depth).square().mean().sqrt()
        for guide in (0.5 * disc + 0.005 * torch.randn(3, 200, 200), None)
    )
    assert guided < 15 and guided < unguided / 4


def test_a_wide_hole_among_dense_samples_is_filled_from_its_own_rim():
    ramp = torch.linspace(0, 1, 900).expand(1, 300, 900)
    known = torch.ones(1, 300, 900, dtype=torch.bool)
    known[:, 30:270, 30:270] = False
    assert (tb.Propagate()(ramp, known) - ramp).abs().max() < 0.08


def test_samples_can_be_kept_exactly():
    values, known = torch.randn(2, 9, 9), torch.rand(1, 9, 9) < 0.3
    kept, free = (tb.Propagate(keep_samples=keep)(values, known) for keep in (True, False))
    close(kept, values.where(known, free), 0)


def test_the_unit_of_length_does_not_matter():
    values, known, guide = rand(1, 9, 9), torch.rand(1, 9, 9) < 0.3, rand(2, 9, 9)
    scaled = tb.Propagate(beta=20.0, spacing=(4, 8))(values, known, guide)
    close(scaled, tb.Propagate(beta=5.0, spacing=(1, 2))(values, known, guide), 1e-6)


@pytest.mark.parametrize("finish", [None, 0.3])
def test_it_is_saved_with_its_settings(finish, tmp_path):
    layer = tb.Propagate(beta=4.0, finish=finish, keep_samples=True, ndim=1, learn=("dt",))
    tb.save(layer, tmp_path / "layer.pt")
    assert repr(tb.load(tmp_path / "layer.pt")) == repr(layer)


def test_bad_arguments_are_named():
    layer, values = tb.Propagate(), torch.rand(2, 3, 4, 5)
    with pytest.raises(
        ValueError, match=r"confidence must have shape \(2, 1, 4, 5\) to match values"
    ):
        layer(values, values)
    with pytest.raises(TypeError, match="guide.*uint8"):
        layer(values, values[:, :1], values.byte())
    with pytest.raises(ValueError, match="values must have shape"):
        layer(values[0, 0], values[0, 0])


def test_refining_keeps_a_road_straight_between_a_lidars_lines():
    gravel = torch.from_numpy(pytest.importorskip("skimage.data").gravel()[None, :241, :160])
    y, x = torch.meshgrid(torch.arange(241), torch.arange(160), indexing="ij")
    depth, known, guide = (
        (1188 / (y + 15))[None],
        ((y % 12 == 0) & (x % 2 == 0))[None],
        gravel / 850,
    )
    linear = torch.nn.functional.interpolate(
        depth[None, :, ::12], (241, 160), mode="bilinear", align_corners=True
    )
    spread, refined = (tb.Propagate(refine=n)(depth, known, guide) for n in (0, 30))
    errors = [(x - depth).abs().mean() for x in (spread, refined, linear)]
    assert errors[1] < 1.3 * errors[2] < 0.6 * errors[0]
    close(refined[known], depth[known], 1e-5)


@pytest.mark.full
def test_refining_has_true_gradients_and_needs_no_guide():
    layer = tb.Propagate(beta=5.0, refine=60, normalize=True).double()
    values, guide, known = (
        rand(1, 2, 5, 6, grad=True),
        rand(1, 2, 5, 6, grad=True),
        rand(1, 1, 5, 6) < 0.3,
    )
    assert torch.autograd.gradcheck(
        lambda v, g: layer(v, known, g), [values, guide], fast_mode=True
    )
    line = torch.tensor([[1.0, torch.nan, torch.nan, torch.nan, 5]])
    close(tb.Propagate(ndim=1, refine=9)(line, line > 0), torch.arange(1.0, 6)[None], 1e-5)
