"""`normalize`, `groups` and `mask`: what lets a layer work on any features."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import pad

import torch_beltrami as tb
from tests.helpers import close, rand

beltrami, nonlinear = partial(tb.BeltramiDiffusion, 3.0, 0.2), partial(tb.NonlinearDiffusion, 0.3)
unknown = partial(tb.Blur, [[0.1, 0.2, 0.1], [0.3, 0.2, 0.1]], boundary="unknown")
LAYERS = {
    "douglas": beltrami,
    "lod": partial(beltrami, scheme="lod", stencil="central", per_step=True),
    "aos": partial(beltrami, scheme="aos", fidelity=tb.Charbonnier()),
    "blur": lambda **options: beltrami(fidelity=unknown(), **options),
    "signal": partial(beltrami, ndim=1),
    "volume": partial(beltrami, ndim=3, spacing=(2, 1, 1)),
    "nonlinear": partial(nonlinear, edge_dt=0.4),
    "presmoothed": partial(nonlinear, presmooth=0.9, scheme="lod", per_step=True),
    "dufort_frankel": partial(nonlinear, scheme="dufort_frankel"),
}


class Sparse(tb.Propagate):
    def forward(self, u, guide=None, mask=None):
        return super().forward(u, (u[:, :1] - 0.5).relu(), u if guide is None else guide, mask=mask)


class Thinned(tb.Propagate):
    def forward(self, u, guide=None, mask=None):
        return super().forward(u, u[:, :1] > 0.6, u if guide is None else guide, mask=mask)


MASKED = {**LAYERS, "propagate": partial(Sparse, beta=3.0), "refined": partial(Thinned, refine=40)}


def with_gradients(layer, u, weights, **keywords):
    u = u.clone().requires_grad_()
    out = layer(u, **keywords)
    return out, *torch.autograd.grad(out, [u, *layer.parameters()], weights)


@pytest.mark.parametrize("channels", [3, 16, 64, 512])
@pytest.mark.parametrize("kind", [tb.BeltramiDiffusion, tb.NonlinearDiffusion])
def test_normalized_layers_move_batch_normalised_features_by_a_tenth(photo, channels, kind):
    stem = nn.Sequential(nn.Conv2d(3, 32, 3, 2), nn.ReLU(), nn.Conv2d(32, channels, 3))
    x = nn.BatchNorm2d(channels)(stem(photo)).detach()
    assert (kind(normalize=True)(x) - x).norm() > 0.1 * x.norm()


@pytest.mark.full
@given(st.sampled_from(list(MASKED)), st.floats(-8, 8), st.floats(-50, 50), st.booleans())
def test_the_scale_and_shift_of_a_normalized_guide_change_nothing(name, exponent, shift, flip):
    layer = MASKED[name](steps=2, normalize=True).double()
    u, guide = (rand(2, c, *(5, 6, 7)[-layer.ndim :]) for c in (3, 4))
    scale = (-1) ** flip * 10**exponent * torch.tensor([1.0, 7.0]).view(2, *[1] * (u.ndim - 1))
    results = [with_gradients(layer, u, u, guide=x) for x in (guide, scale * (guide + shift))]
    close(*results, 1e-8)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["douglas", "volume", "nonlinear"])
def test_a_normalized_layer_commutes_with_scale_and_shift_and_has_true_gradients(name, backend):
    layer = LAYERS[name](steps=2, normalize=True, backend=backend).double()
    u = rand(2, 2, *(3, 4, 5)[-layer.ndim :], grad=True)
    close(layer(300 * u - 40), 300 * layer(u) - 40, 1e-9)
    assert torch.autograd.gradcheck(layer, [u], fast_mode=True)


def test_a_photograph_of_the_usual_contrast_is_not_changed_by_normalizing(photo):
    steps = torch.cat([photo.diff(dim=axis).norm(dim=1).flatten() for axis in (2, 3)])
    usual = photo * 0.043 / steps.mean()
    close(tb.BeltramiDiffusion(normalize=True)(usual), tb.BeltramiDiffusion()(usual), 1e-5)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["douglas", "nonlinear", "propagate"])
@pytest.mark.parametrize("size", [(6, 7), (1, 1)])
def test_a_flat_guide_gives_finite_gradients(name, size, backend):
    layer, u = MASKED[name](normalize=True, backend=backend), torch.rand(2, 3, *size)
    guide = torch.full_like(u, 3.0).requires_grad_()
    grads = torch.autograd.grad(layer(u, guide=guide).square().sum(), [guide, *layer.parameters()])
    assert all(x.isfinite().all() for x in grads)


@pytest.mark.full
@given(st.sampled_from(list(LAYERS)), st.integers(2, 3), st.integers(1, 2), st.booleans())
def test_groups_are_separate_layers(name, groups, channels, guided):
    make = partial(LAYERS[name], steps=2, normalize=guided)
    layer, parts = make(groups=groups).double(), [make().double() for _ in range(groups)]
    for key, log in layer.named_parameters():
        log.data += 0.3 * torch.randn_like(log)
        for i, part in enumerate(parts):
            part.get_parameter(key).data.copy_(log[..., i])
    u, weights, guide = (
        rand(2, groups * c, *(4, 5, 6)[-layer.ndim :]) for c in (channels,) * 2 + (2,)
    )
    out, grad, *own = with_gradients(layer, u, weights, guide=guide if guided else None)
    pieces = zip(parts, *(x.chunk(groups, 1) for x in (u, weights, guide)), strict=True)
    apart = [with_gradients(f, x, w, guide=z if guided else None) for f, x, w, z in pieces]
    outs, grads, *values = zip(*apart, strict=True)
    close((out, grad), (torch.cat(outs, 1), torch.cat(grads, 1)))
    close([x.flatten() for x in own], [torch.stack(x, -1).flatten() for x in values])


def test_groups_take_maps_for_all_or_for_each_and_unbatched_input():
    layer, u, dt = tb.BeltramiDiffusion(3.0, groups=2), rand(3, 4, 5, 6), 0.1 + rand(3, 2, 5, 6)
    single = tb.BeltramiDiffusion(3.0)
    close(layer(u, dt=dt)[:, 2:], single(u[:, 2:], dt=dt[:, 1:]))
    close(layer(u, dt=dt[:, :1])[:, 2:], single(u[:, 2:], dt=dt[:, :1]))
    close(layer(u[1]), layer(u)[1])
    assert layer.beta.shape == (2,) and layer.trajectory(u).shape == (6, *u.shape)
    with pytest.raises(ValueError, match="guide must have a multiple of groups=2 channels, got 3"):
        layer(u, guide=u[:, :3])


@pytest.mark.first_case
@pytest.mark.parametrize("name", MASKED)
@pytest.mark.parametrize("normalize", [False, True])
def test_a_padded_batch_gives_what_its_images_give_alone(name, normalize, backend):
    layer = MASKED[name](steps=2, normalize=normalize, backend=backend).double()
    sizes, margins = [(3, 6, 4), (2, 3, 7)], [(0, 3, 1, 0, 0, 0), (0, 0, 2, 2, 1, 0)]
    images, weights = ([rand(1, 2, *size[-layer.ndim :]) for size in sizes] for _ in range(2))

    def padded(tensors, value):
        pairs = zip(tensors, margins, strict=True)
        return torch.cat([pad(x, m[: 2 * layer.ndim], value=value) for x, m in pairs])

    u = padded(images, torch.nan)
    out, grad, *own = with_gradients(layer, u, padded(weights, 5), mask=~u[:, :1].isnan())
    outs, grads, *values = zip(*map(partial(with_gradients, layer), images, weights), strict=True)
    torch.testing.assert_close(out, padded(outs, torch.nan), equal_nan=True, rtol=1e-9, atol=1e-9)
    close([grad, *own], [padded(grads, 5), *map(sum, values)], 1e-8)


@given(
    st.sampled_from(["douglas", "aos", "nonlinear", "presmoothed", "propagate"]), st.floats(0, 1)
)
def test_nothing_outside_a_mask_of_any_shape_matters(name, share):
    layer, u, guide = MASKED[name](steps=2).double(), rand(2, 3, 7, 8), rand(2, 2, 7, 8)
    mask = rand(2, 1, 7, 8) < share
    out, *grads = with_gradients(layer, u, u, guide=guide, mask=mask)
    wild = with_gradients(
        layer, u.where(mask, torch.inf), u, guide=guide.where(mask, torch.nan), mask=mask
    )
    close([out.where(mask, torch.inf), *grads], list(wild))
    close(out.where(~mask, 0), u.where(~mask, 0), 0)


def test_nothing_crosses_a_gap_in_the_mask_and_each_part_keeps_its_mean():
    u, mask = torch.rand(1, 9, 9), torch.ones(1, 9, 9, dtype=torch.bool)
    mask[:, :, 4] = False
    out = tb.NonlinearDiffusion(10.0, 50.0)(u, mask=mask)
    for part in (slice(4), slice(5, None)):
        close(out[..., part], u[..., part].mean().expand(1, 9, 4), 0.02)


def test_a_steady_state_takes_all_three_options():
    steady = tb.RRE(beltrami(normalize=True, groups=2), tol=1e-9).double()
    u = pad(image := rand(1, 4, 6, 7), (2, 0, 0, 1), value=torch.nan)
    close(steady(9 * u, mask=~u[:, :1].isnan())[..., :-1, 2:], 9 * steady(image), 1e-6)


def test_bad_masks_are_named():
    layer, u = tb.BeltramiDiffusion(), torch.rand(2, 3, 4, 5)
    with pytest.raises(TypeError, match="mask must be a boolean tensor.*got torch.float32"):
        layer(u, mask=u[:, :1])
    with pytest.raises(ValueError, match=r"mask must have shape \(2, 1, 4, 5\), got \(2, 4, 5\)"):
        layer(u, mask=u[:, 0] > 0)
    with pytest.raises(ValueError, match="boundary='unknown'"):
        beltrami(fidelity=tb.Blur([[0.5, 0.5]]))(u, mask=u[:, :1] > 0)


@pytest.mark.parametrize("name", ["douglas", "nonlinear"])
def test_the_options_are_saved_and_shown(name, tmp_path):
    layer, u = LAYERS[name](normalize=True, groups=2, per_step=True), torch.rand(4, 5, 6)
    layer.dt = 0.5 + torch.rand(5, 2)
    tb.save(layer, tmp_path / "layer.pt")
    close(tb.load(tmp_path / "layer.pt")(u), layer(u), 0)
    assert "normalize=True, groups=2" in repr(layer)
