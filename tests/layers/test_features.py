"""`FeatureUpsample`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch import nn
from torch.nn import functional as F

import torch_beltrami as tb
from tests.helpers import close, rand
from tests.layers.upsampling import PICTURE
from torch_beltrami._equations.upsampling import features as equations
from torch_beltrami._equations.upsampling import windows

axes = st.tuples(st.integers(1, 7), st.integers(0, 9))


def problem(rows, columns):
    (h, more), (w, further) = rows, columns
    return rand(2, 2, h, w), rand(2, 3, h + more, w + further)


@pytest.mark.filterwarnings("ignore:.*channels last")
@given(axes, axes, st.floats(-1e6, 1e6))
def test_it_commutes_with_a_linear_head_so_a_constant_stays_constant(rows, columns, level):
    (features, image), up = problem(rows, columns), tb.FeatureUpsample(steps=3).double()
    head = nn.Conv2d(2, 3, 1).double()
    close(up(head(features), image), head(up(features, image)))
    close(up(0 * features + level, image), torch.full_like(image[:, :2], level))


@given(axes, axes, st.booleans())
def test_the_fast_sum_and_its_gradients_are_the_definitions(rows, columns, last):
    features, image = problem(rows, columns)
    inputs = features.requires_grad_(), rand(2, 25, *image.shape[2:]).requires_grad_()
    ours, expected = (f(*inputs, last, "auto") for f in (windows._blend, windows._definition))
    close(ours, expected)
    grad = torch.rand_like(ours)
    close(*(torch.autograd.grad(x, inputs, grad) for x in (ours, expected)))


def test_it_is_close_to_the_steady_state_of_each_channel(monkeypatch):
    problems, solve = [], equations.steady_state
    monkeypatch.setattr(equations, "steady_state", lambda *x: problems.append(x[2]) or solve(*x))
    features = F.adaptive_avg_pool2d(PICTURE, (13, 11))
    result, start = tb.FeatureUpsample(steps=60)(features, PICTURE), F.interpolate(features, 128)
    exact = solve(start, features, problems[0]._replace(steps=200))
    assert (result - exact).std() < 0.15 * (start - exact).std()


def test_an_edge_goes_where_the_picture_has_it():
    mask = (torch.arange(96.0)[:, None] + 0.4 * torch.arange(96.0) > 70).float()[None, None]
    coarse, image = F.avg_pool2d(mask, 16), mask + 0.02 * torch.randn(1, 3, 96, 96)
    errors = [
        (x - mask).abs().mean()
        for x in (tb.FeatureUpsample()(coarse, image), F.interpolate(coarse, 96, mode="bilinear"))
    ]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("size", [192, 173])
def test_no_grid_shows_in_a_flat_region(size):
    up, sky = tb.FeatureUpsample(), torch.zeros(1, 1, size, size)
    slope = up(torch.arange(12.0).expand(1, 1, 12, 12), sky).diff()[..., 48:-48] * size / 12
    assert (slope - 1).abs().max() < 0.15
    features = torch.randn(1, 8, 12, 12)
    bends = [
        x.diff(2).abs().max()
        for x in (up(features, sky), F.interpolate(features, size, mode="bilinear"))
    ]
    assert bends[0] < 0.3 * bends[1]


def test_the_pictures_range_type_and_normalisation_do_not_matter():
    up, features = tb.FeatureUpsample(), torch.randn(1, 2, 8, 8)
    image, scale = (255 * PICTURE).round(), torch.tensor([0.2, 30, 1e-3])[:, None, None]
    for other in (image.byte(), (image - 100) * scale, 1e-20 * image, 1e30 * image):
        assert (up(features, other) - up(features, image)).std() < 1e-3
    grey = image[:, :1]
    assert (up(features, grey) - up(features, grey.expand(1, 3, -1, -1))).std() < 1e-3


def test_weights_serve_several_maps_and_images_are_independent():
    up, images = tb.FeatureUpsample(), torch.cat([PICTURE, 9 * PICTURE.mT])[..., :50, :60]
    weights = up.weights(images, (5, 7))
    for features in (torch.randn(2, 3, 5, 7), torch.randn(2, 40, 5, 7)):
        close(result := up.apply_weights(features, weights), up(features, images), 0)
        close(result[1], up(features[1], images[1]), 1e-4)
    with pytest.raises(ValueError, match=r"weights are for 2 maps of size \(5, 7\)"):
        up.apply_weights(torch.randn(2, 3, 7, 5), weights)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_tokens_keep_their_type_and_their_memory_format(dtype):
    up, features = tb.FeatureUpsample(), torch.randn(1, 81, 6).to(dtype).mT.unflatten(2, (9, 9))
    result = up(features, PICTURE)
    assert result.dtype == dtype and result.is_contiguous(memory_format=torch.channels_last)
    close(result, up(features.contiguous().float(), PICTURE).to(dtype), 1e-2)


@pytest.mark.full
def test_gradients_are_true_for_features_picture_and_parameters():
    up, (features, image) = (
        tb.FeatureUpsample(beta=10.0, steps=160).double(),
        problem((2, 5), (6, 3)),
    )

    def call(features, image, beta, lam):
        values = {"log_beta": beta, "log_lam": lam}
        return torch.func.functional_call(up, values, (features, image))

    inputs = [x.detach().requires_grad_() for x in (features, image, *up.parameters())]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_what_is_not_finite_stays_local():
    up, features, image = tb.FeatureUpsample(), torch.rand(1, 2, 16, 16), PICTURE.clone()
    expected = up(features, image)
    features[0, 0, 2, 2], image[0, 1, 20:24, 20:24] = torch.inf, torch.nan
    result = up(features.requires_grad_(), image.requires_grad_())
    result.square().sum().backward()
    assert all(x.isfinite().all() for x in (result, features.grad, image.grad, up.log_beta.grad))
    close(result[..., 64:, :], expected[..., 64:, :], 0.02)


def test_a_class_that_is_ruled_out_does_not_win_there():
    logits = torch.randn(1, 4, 8, 8)
    logits[:, 2], logits[:, 1, :4] = -torch.inf, -torch.inf
    winners = tb.FeatureUpsample()(logits, PICTURE).argmax(1)
    assert (winners != 2).all() and (winners[:, :48] != 1).all() and (winners == 1).any()
    certain = F.one_hot(torch.full((1, 8, 8), 2), 4).movedim(-1, 1).log()
    assert (tb.FeatureUpsample()(certain, PICTURE).argmax(1) == 2).all()


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
@torch.no_grad()
def test_rounding_is_not_amplified(name):
    image = torch.from_numpy(getattr(data, name)()[:224, 112:336]).permute(2, 0, 1)
    up, features = tb.FeatureUpsample(), torch.randn(8, 14, 14)
    assert (up(features, image) - up(features, image / 255)).abs().max() < 2e-3


@pytest.mark.parametrize("steps", [14, 60])
@torch.no_grad()
def test_an_isolated_pixel_stays_near_the_range_of_the_features(steps):
    stars = (torch.rand(1, 1, 112, 112) < 0.002).float()
    weights = tb.FeatureUpsample(steps=steps).weights(stars, (8, 8)).windows
    assert weights.abs().sum(1).max() < 3.001
    close(weights.sum(1, True), torch.ones_like(stars), 1e-5)


def test_mistakes_are_named_and_it_is_saved(tmp_path):
    up, features = tb.FeatureUpsample(lam=0.01, steps=2), torch.rand(1, 32, 8, 8)
    with pytest.warns(UserWarning, match="channels last"):
        up(features.movedim(1, -1), PICTURE)
    with pytest.warns(UserWarning, match="image seems to have its channels last"):
        up(features, PICTURE.movedim(1, -1))
    up(features[:, :4, :4, :5], PICTURE)  # Any warning here would be an error.
    with pytest.warns(UserWarning, match="swapped"):
        up(PICTURE, features)
    with pytest.raises(ValueError, match="From tokens"):
        up(features.flatten(2).mT, PICTURE)
    with pytest.raises(ValueError, match="size must be the features' height and width"):
        up.weights(PICTURE, features.shape)
    tb.save(up, tmp_path / "up.pt")
    close(tb.load(tmp_path / "up.pt")(features, PICTURE), up(features, PICTURE), 0)
