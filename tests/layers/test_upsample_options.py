"""`GuidedUpsample` with bounds and slopes, and with data that are not tidy."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

import torch_beltrami as tb
from tests.helpers import close, rand
from tests.layers.upsampling import PICTURE, means, problem, sizes


@given(sizes, st.sampled_from([(0, None), (None, 1), (0, 1), "neighbours"]))
def test_the_result_is_within_its_bounds_and_keeps_the_means(size, bounds):
    layer, values, guide = problem(size, bounds=bounds, steps=4)
    values = (3 * values - 1).clamp(0, 1)
    result, (low, high) = layer(values, guide), (0, 1) if bounds == "neighbours" else bounds
    assert (low is None or result.min() > low - 1e-9) and (
        high is None or result.max() < high + 1e-9
    )
    close(means(result, values.shape[2:]), values)


def test_bounds_that_are_not_reached_change_nothing_and_others_leave_no_seams():
    rain, flat = torch.zeros(1, 1, 8, 8), torch.zeros(1, 1, 128, 128)
    rain[..., 3:5, 2:5] = torch.tensor([0.1, 1, 0.3])
    free = tb.GuidedUpsample()(rain, flat)
    close(tb.GuidedUpsample(bounds=(-5, 5))(rain, flat), free, 1e-6)
    result = tb.GuidedUpsample(bounds=(0, None))(rain, flat)
    assert free.min() < -0.05 and result.min() == 0
    assert result.diff(dim=2).abs().max() < 0.75 * free.clamp(min=0)[..., 48, :].max()


def test_nothing_overshoots_its_neighbours():
    values = torch.rand(1, 2, 8, 8)
    result = tb.GuidedUpsample(bounds="neighbours")(values, PICTURE)
    for sign in (1, -1):
        assert (
            sign * result < F.interpolate(F.max_pool2d(sign * values, 3, 1, 1), 128) + 1e-5
        ).all()


@pytest.mark.parametrize("options", [{}, {"lam": 0.03}, {"bounds": "neighbours"}], ids=str)
@pytest.mark.parametrize("size", [(8, 8), (19, 7), (5, 6, 7)], ids=str)
def test_a_plane_stays_a_plane_at_any_ratio_and_across_free_cells(size, options):
    def plane(shape):
        places = torch.meshgrid(*((torch.arange(n) + 0.5) / n for n in shape), indexing="ij")
        return sum(slope * x for slope, x in zip((2, -1, 0.5), places, strict=False))[None, None]

    guide, values = PICTURE if len(size) == 2 else torch.rand(1, 1, 11, 12, 20), plane(size)
    values[..., 2:4, 3:5] = torch.nan
    layer = tb.GuidedUpsample(slopes=True, ndim=len(size), **options)
    close(layer(values, guide), plane(guide.shape[2:]), 1e-4)


def test_with_slopes_a_step_between_two_planes_stays_sharp():
    rows, columns = torch.meshgrid(*[torch.arange(128.0)] * 2, indexing="ij")
    near = (rows + 0.3 * columns > 75).float()
    depth = (columns / 200 + near * (1 - rows / 300))[None, None]
    inputs = F.avg_pool2d(depth, 8), 0.3 * PICTURE + near
    plain, sloped = ((tb.GuidedUpsample(slopes=x)(*inputs) - depth).abs().mean() for x in (0, 1))
    assert sloped < 0.6 * plain


@pytest.mark.full
@pytest.mark.parametrize("options", [{"slopes": True}, {"bounds": (0.2, 0.8)}], ids=str)
def test_their_gradients_are_true_and_they_are_saved(options, tmp_path):
    layer = tb.GuidedUpsample(beta=10.0, steps=80, **options).double()
    inputs = (0.25 + rand(1, 2, 3, 4) / 2).requires_grad_(), rand(1, 2, 7, 9).requires_grad_()
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    tb.save(layer, tmp_path / "layer.pt")
    close(tb.load(tmp_path / "layer.pt")(*inputs), layer(*inputs), 0)


@pytest.mark.parametrize("bounds", ["near", (1, 0), (0,), 3, (torch.nan, 1), ("a", None)], ids=str)
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bounds must be"):
        tb.GuidedUpsample(bounds=bounds)


@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_a_bad_cell_is_free_and_an_empty_channel_spoils_no_other(bad):
    layer, values, known = tb.GuidedUpsample(), torch.rand(1, 3, 8, 8), torch.ones(1, 1, 8, 8)
    known[..., 5, 5], values[0, 1, 5, 5] = 0, bad
    close(layer(values, PICTURE), layer(values.nan_to_num(0, 0, 0), PICTURE, known), 0)
    values[0, 1] = bad
    result = layer(values, PICTURE)
    assert result[0, 1].isnan().all()
    close(F.avg_pool2d(result[:, ::2], 16), values[:, ::2], 1e-5)


@pytest.mark.parametrize("name", ["upsample", "propagate"])
def test_a_hole_in_the_guide_stays_local(name):
    values, guide = F.avg_pool2d(PICTURE[:, :1], 9, 1, 4), PICTURE.clone()
    layer, inputs = {
        "upsample": (tb.GuidedUpsample(), [F.avg_pool2d(values, 8)]),
        "propagate": (
            tb.Propagate(normalize=True, refine=3),
            [values, torch.rand(1, 1, 128, 128) < 0.03],
        ),
    }[name]
    expected = layer(*inputs, guide)
    guide[0, 0, 20:23, 20:23], guide[0, 2, 30, 9] = torch.nan, torch.inf
    result = layer(*inputs, guide.requires_grad_())
    result.square().sum().backward()
    assert guide.grad.isfinite().all() and (result - expected).abs().max() < 0.3
    close(result[..., 70:, :], expected[..., 70:, :], 0.01)


def test_likely_mistakes_get_a_warning():
    layer, values = tb.GuidedUpsample(steps=1), torch.rand(1, 21, 8, 8)
    with pytest.warns(UserWarning, match="channels last"):
        layer(values.movedim(1, -1), PICTURE)
    with pytest.warns(UserWarning, match=r"swapped\? The order is \(values, guide\)"):
        layer(PICTURE, values)
    with pytest.warns(UserWarning, match="without lam"):
        layer(values, PICTURE, values[:, :1])
    layer(values, PICTURE, 3.0 * (values[:, :1] > 0.5))  # Any warning here would be an error.
    tb.GuidedUpsample(steps=1, lam=0.1)(values, PICTURE, values[:, :1])


@pytest.mark.parametrize("far", [1e3, 65504, -9999, 1e10])
@pytest.mark.parametrize(
    "options",
    [{}, {"lam": 0.03}, {"slopes": True}, {"bounds": "neighbours"}, {"bounds": (0, None)}],
    ids=str,
)
@torch.no_grad()
def test_the_error_beside_a_far_background_stays_within_three_cells(far, options):
    depth, guide = torch.linspace(4, 2, 128).view(-1, 1).repeat(1, 1, 1, 128), PICTURE.clone()
    guide[..., :43, :], layer = 1, tb.GuidedUpsample(**options)

    def error(background):
        depth[..., :43, :] = background
        coarse = F.avg_pool2d(depth, 8)
        coarse[..., 1, 3] = coarse[..., 10, 9] = torch.nan
        return (layer(coarse, guide) - depth).abs()

    # What remains is the response to a step of about the foreground's range, which is 2.
    assert error(far)[..., 64:, :].max() < error(5)[..., 64:, :].max() + 0.2
    assert error(far)[..., :24, :].max() < 0.05 * abs(far) or (
        far < 0 and layer.bounds == (0, None)
    )


def test_the_path_that_reads_no_value_gives_the_same():
    """On the CPU, a map without distant values skips their channels."""
    layer, values = tb.GuidedUpsample(steps=5, slopes=True), 1 + torch.rand(1, 2, 8, 8)
    expected = layer(values, PICTURE)
    close(torch.vmap(layer)(values, PICTURE), expected, 1e-4)
