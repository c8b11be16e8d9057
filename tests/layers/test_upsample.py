"""`GuidedUpsample`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

import torch_beltrami as tb
from tests.helpers import close, rand
from tests.layers.models import saved_images
from tests.layers.upsampling import means, membership, problem, sizes
from torch_beltrami._equations.upsampling import guided


@given(sizes, st.integers(1, 25))
def test_the_cells_means_are_kept_at_any_ratio_and_any_number_of_steps(size, steps):
    layer, values, guide = problem(size, steps=steps)
    close(means(layer(values, guide), values.shape[2:]), values)


@given(sizes, st.sampled_from([None, 0.1]), st.floats(-1e6, 1e6))
def test_a_constant_stays_constant(size, lam, level):
    layer, values, guide = problem(size, lam=lam)
    close(layer(0 * values + level, guide), torch.full_like(guide[:, :2], level))


@pytest.mark.full
@given(sizes, st.sampled_from([None, 0.1]), st.floats(0, 1))
def test_what_a_free_cell_holds_affects_neither_values_nor_gradients(size, lam, share):
    layer, values, guide = problem(size, lam=lam)
    confidence, results = (torch.rand_like(values[:, :1]) - share).relu(), []
    for filler in (torch.nan, 7.0):
        inputs = [x.clone().requires_grad_() for x in (values.where(confidence > 0, filler), guide)]
        out = layer(*inputs, confidence)
        results.append([out, *torch.autograd.grad(out, inputs, guide[:, :2])])
    close(*results)


@given(sizes, st.floats(-12, 12), st.floats(-12, 12))
def test_images_are_independent_and_units_do_not_matter(size, a, b):
    layer, values, guide = problem(size)
    units = torch.tensor([10**a, -3.0], dtype=torch.float64).view(2, *[1] * len(size))
    alone = layer(units * (values[1] + 5), 10**b * (guide[1] - 2))
    close(alone / units - 5, layer(values, guide)[1], 1e-6)


def dense(values, weights, confidence, lam):
    """The minimiser for one image, from the normal equations."""
    fine, count = weights.shape[3:], weights[0].numel()
    member, basis = membership(values.shape[2:], fine), torch.eye(count).double().view(count, *fine)
    matrix = 0
    for axis, w in enumerate(weights[:, 0, 0]):
        slopes = basis.diff(dim=-axis - 1).flatten(1)
        matrix = matrix + slopes * w.narrow(-axis - 1, 0, fine[-axis - 1] - 1).flatten() @ slopes.T
    used = confidence.flatten() > 0
    mean, wanted = (member / member.sum(1, True))[used], values[0].flatten(1).T[used]
    softness = (
        0 * wanted[:, 0] if lam is None else 1 / (lam * confidence.flatten() * member.sum(1))[used]
    )
    system = torch.cat([torch.cat([matrix, mean.T], 1), torch.cat([mean, -softness.diag()], 1)])
    return torch.linalg.solve(system, F.pad(wanted, (0, 0, count, 0)))[:count].T.view(1, -1, *fine)


@pytest.mark.first_case
@pytest.mark.parametrize("lam", [None, 0.05])
@pytest.mark.parametrize(
    ("coarse", "fine"), [((5,), (33,)), ((3, 4), (12, 17)), ((2, 2, 3), (5, 6, 6))]
)
def test_the_result_approaches_a_dense_solve(coarse, fine, lam, backend, monkeypatch):
    values, guide, confidence = (
        rand(1, 2, *coarse),
        rand(1, 3, *fine) ** 4,
        0.5 + rand(1, 1, *coarse),
    )
    confidence.view(-1)[1], seen, solve = 0, [], guided.steady_state
    monkeypatch.setattr(guided, "steady_state", lambda *x: seen.append(x[2].weights) or solve(*x))
    options = {
        "lam": lam,
        "ndim": len(fine),
        "spacing": (2, 1, 0.5)[: len(fine)],
        "backend": backend,
    }
    layers = [tb.GuidedUpsample(steps=n, dtype=torch.float64, **options) for n in (1, 30, 300)]
    results = [layer(values, guide, confidence) for layer in layers]
    errors = [(x - dense(values, seen[0], confidence, lam)).abs().max() for x in results]
    assert errors[0] > 2 * errors[1] and errors[2] < 1e-8


@pytest.mark.full
@pytest.mark.parametrize("lam", [None, 0.1])
def test_gradients_are_true_for_values_guide_confidence_and_parameters(lam, backend):
    layer = tb.GuidedUpsample(beta=15.0, lam=lam, steps=60, backend=backend).double()
    names = [name for name, _ in layer.named_parameters()]

    def run(values, guide, confidence, beta, *logs):
        parameters, inputs = dict(zip(names, logs, strict=True)), (values, guide, confidence + 0.2)
        own = torch.func.functional_call(layer, parameters, inputs)
        return own + layer(*inputs, beta=20 * beta)

    shapes = (2, 2, 2, 3), (2, 2, 5, 6), (2, 1, 2, 3), (2, 1, 5, 6)
    inputs = [*(rand(*shape, grad=True) for shape in shapes), *layer.parameters()]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_memory_does_not_grow_with_the_steps():
    guide = torch.rand(1, 3, 32, 32, requires_grad=True)
    kept = [
        saved_images(lambda g, n=n: tb.GuidedUpsample(steps=n)(g[..., ::8, ::8], g), guide)
        for n in (2, 40)
    ]
    assert kept[0] == kept[1]


@pytest.mark.parametrize("lam", [None, 0.1])
def test_a_padded_image_gives_what_it_gives_alone_and_groups_are_separate(lam):
    # On a problem this small, twenty iterations amplify a rounding error up to 10¹¹ times.
    layer, grouped = (tb.GuidedUpsample(lam=lam, steps=6, groups=n).double() for n in (1, 2))
    values, guide = rand(1, 4, 3, 2), rand(1, 2, 12, 8)
    apart = [layer(v, g) for v, g in zip(values.chunk(2, 1), guide.chunk(2, 1), strict=True)]
    values, guide = (
        F.pad(x, (n, 0, 0, 2 * n), value=torch.nan) for x, n in ((values, 1), (guide, 4))
    )
    result = grouped(values, guide, values[:, :1] > -1, mask=guide[:, :1] > -1)
    close(result, F.pad(torch.cat(apart, 1), (4, 0, 0, 8)))


def test_it_puts_an_edge_where_the_guide_has_it_and_a_pull_averages_noise():
    y, x = torch.meshgrid(*[torch.arange(96.0)] * 2, indexing="ij")
    depth = 1.0 * ((y - 45).hypot(x - 50) < 29)[None]
    guide, coarse = 255 * depth + 3 * torch.randn(3, 96, 96), F.avg_pool2d(depth, 8)
    bicubic = F.interpolate(coarse[None], 96, mode="bicubic")
    assert (tb.GuidedUpsample()(coarse, guide) - depth).std() < 0.1 * (bicubic - depth).std()
    noisy = coarse + 0.1 * torch.randn_like(coarse)
    exact, soft = ((tb.GuidedUpsample(lam=x)(noisy, guide) - depth).std() for x in (None, 0.01))
    assert soft < 0.7 * exact


def test_with_local_contrast_a_texture_elsewhere_does_not_hide_a_faint_edge():
    depth = (torch.arange(64) > 42).float().expand(1, 64, 64)
    guide = 0.02 * depth + torch.rand(1, 64, 64) * (torch.arange(64) < 24)
    results = (tb.GuidedUpsample(local=x)(F.avg_pool2d(depth, 8), guide) for x in (0, 0.8))
    whole, local = ((x - depth).std() for x in results)
    assert local < 0.7 * whole


@given(sizes)
def test_a_mirrored_problem_has_the_mirrored_result(size):
    layer, values, guide = problem([(m, m * (more % 3)) for m, more in size], steps=3)
    close(layer(values.flip(-1), guide.flip(-1)).flip(-1), layer(values, guide), 1e-8)


def test_values_that_are_finer_than_the_guide_are_averaged_and_float32_stays_converged():
    values = torch.rand(1, 1, 6, 4)
    result = tb.GuidedUpsample(steps=500)(values, torch.rand(1, 1, 3, 16))
    close(F.avg_pool2d(result, (1, 4)), F.avg_pool2d(values, (2, 1)), 1e-5)
    values, guide = torch.rand(1, 1, 4, 4), torch.rand(1, 1, 16, 16)
    close(*(tb.GuidedUpsample(steps=n)(values, guide) for n in (150, 600)), 1e-4)


@pytest.mark.parametrize("lam", [None, 0.1])
def test_it_is_saved_with_its_options(lam, tmp_path):
    layer, inputs = (
        tb.GuidedUpsample(beta=9.0, lam=lam, local=0.25, steps=3),
        (torch.rand(2, 2, 3), torch.rand(1, 7, 7)),
    )
    tb.save(layer, tmp_path / "layer.pt")
    close((loaded := tb.load(tmp_path / "layer.pt"))(*inputs), layer(*inputs), 0)
    assert repr(loaded) == repr(layer)


def test_bad_arguments_are_named():
    layer, values, guide = tb.GuidedUpsample(), torch.rand(2, 1, 3, 3), torch.rand(2, 3, 9, 9)
    with pytest.raises(
        ValueError, match=r"guide must have as many axes and images.*\(1, 3, 9, 9\)"
    ):
        layer(values, guide[:1])
    with pytest.raises(TypeError, match="guide must be a floating-point tensor, got torch.uint8"):
        layer(values, guide.byte())
    with pytest.raises(ValueError, match=r"confidence must have shape \(2, 1, 3, 3\)"):
        layer(values, guide, guide[:, :1])
    with pytest.raises(ValueError, match="lam must be finite and positive, got 0"):
        tb.GuidedUpsample(lam=0)
    with pytest.raises(ValueError, match="local must be below 1, got 1"):
        tb.GuidedUpsample(local=1)
