"""One Beltrami step against dense matrices, and its gradients."""

import pytest
import torch
from torch.autograd import gradcheck

import torch_beltrami as tb
from tests import dense
from tests.helpers import close, rand
from torch_beltrami.functional import beltrami_area, beltrami_step

SCHEMES = ["douglas", "lod", "aos", "explicit"]
STENCILS = ["one_sided", "central"]
SIZES = [(1, 1), (1, 6), (5, 1), (2, 2), (7, 10), (1,), (9,), (3, 4, 9), (1, 2, 1), (4, 1, 3)]


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize(
    ("scheme", "size"),
    [(s, n) for s in SCHEMES for n in SIZES if len(n) < 3 or s in ("douglas", "explicit")],
)
def test_a_step_equals_its_dense_matrices(scheme, stencil, size, backend):
    u, observed, guide = rand(2, 3, *size), rand(2, 3, *size), rand(2, 2, *size)
    beta, lam, dt = (scale * rand(2, 1, *size) for scale in (8, 1, 3))
    spacing = (0.7, 1.5, 1.1)[: len(size)]
    options = {"scheme": scheme, "stencil": stencil, "ndim": len(size), "backend": backend}
    plain = beltrami_step(u, beta=5.0, dt=2.0, **options)
    full = beltrami_step(
        u, observed, guide=guide, beta=beta, lam=lam, dt=dt, spacing=spacing, **options
    )
    for i in range(2):
        close(plain[i].numpy(), dense.beltrami(u[i], u[i], u[i], 5.0, 0.0, 2.0, scheme, stencil))
        maps = [x[i].flatten().numpy() for x in (beta, lam, dt)]
        expected = dense.beltrami(u[i], observed[i], guide[i], *maps, scheme, stencil, spacing)
        close(full[i].numpy(), expected)


def test_strided_inputs_give_the_same_result_and_stay_unchanged(backend):
    u = rand(2, 6, 30, 20)[:, ::2, 1::2].transpose(2, 3)
    copy = u.contiguous()
    options = {"beta": 5.0, "lam": 0.3, "dt": 2.0, "backend": backend}
    close(beltrami_step(u, **options), beltrami_step(copy, **options))
    close(u, copy, 0)


def test_parameters_of_one_image_or_one_row_broadcast(backend):
    u, beta, lam = rand(3, 2, 5, 6), 9 * rand(3, 1, 1, 1), rand(5, 1)
    result = beltrami_step(u, beta=beta, lam=lam, dt=1.0, backend=backend)
    for i in range(3):
        close(result[i], beltrami_step(u[i], beta=beta[i].item(), lam=lam.expand(5, 6), dt=1.0))


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("guided", [False, True])
def test_gradcheck_passes_for_every_input(scheme, stencil, guided, backend):
    maps = (1, 1, 3, 4) if guided else ()
    inputs = [rand(1, 2, 3, 4), rand(1, 2, 3, 4), *(rand(*maps) + 0.5 for _ in range(3))]
    inputs += [rand(1, 3, 3, 4)] if guided else []

    def step(u, observed, beta, lam, dt, guide=None):
        options = {"scheme": scheme, "stencil": stencil, "backend": backend}
        return beltrami_step(u, observed, guide=guide, beta=3 * beta, lam=lam, dt=dt, **options)

    assert gradcheck(step, [x.requires_grad_() for x in inputs], fast_mode=backend == "torch")


@pytest.mark.parametrize("size", [(6,), (3, 3, 4)])
def test_gradcheck_passes_for_signals_and_volumes(size):
    def step(u, beta, lam, dt):
        return beltrami_step(u, beta=3 * beta, lam=lam, dt=dt, ndim=len(size))

    inputs = [rand(1, 2, *size, grad=True), *(rand(grad=True) for _ in range(3))]
    assert gradcheck(step, inputs, fast_mode=True)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flat_image_stays_exactly_and_has_finite_gradients(scheme, backend):
    layer = tb.BeltramiDiffusion(lam=0.1, dt=0.2, scheme=scheme, backend=backend)
    u = torch.full((1, 3, 9, 9), 0.3, requires_grad=True)
    result = layer(u)
    close(result, u, 0 if scheme == "douglas" or backend == "numba" else 1e-6)
    grads = torch.autograd.grad(result.square().sum(), [u, *layer.parameters()])
    assert all(g.isfinite().all() for g in grads)


def steep_images(ndim, channels):
    grid = torch.meshgrid(*[torch.arange(12.0)] * ndim, indexing="ij")
    ramp = sum((i + 1) * axis for i, axis in enumerate(grid))
    kinds = [ramp / ramp.max(), (ramp > ramp.mean()).float(), sum(grid) % 2, (ramp == 7).float()]
    images = torch.stack(kinds)[:, None].expand(-1, channels, *ramp.shape)
    return 65535 * torch.cat([images, torch.rand_like(images[:1])])


@pytest.mark.first_case
@pytest.mark.parametrize("beta", [1.0, 100.0, 1e4])
@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize(("scheme", "ndim"), [*((s, 2) for s in SCHEMES), ("douglas", 3)])
def test_float32_stays_finite_on_steep_sixteen_bit_data(beta, stencil, scheme, ndim, backend):
    dt = 0.2 if scheme == "explicit" else 1.0
    options = {"scheme": scheme, "stencil": stencil, "ndim": ndim, "backend": backend}
    with torch.no_grad():
        for channels in (1, 3, 40):
            u = steep_images(ndim, channels)
            assert tb.BeltramiDiffusion(beta, 0.1, dt, **options)(u).isfinite().all()


def test_nan_in_one_image_does_not_reach_the_others(backend):
    layer, u = tb.BeltramiDiffusion(lam=0.1, backend=backend), torch.rand(3, 3, 9, 13)
    spoiled = u.clone()
    spoiled[1, :, 0, 0] = spoiled[1, :, -1, -1] = torch.nan
    results = []
    for x in (u.requires_grad_(), spoiled.requires_grad_()):
        out = layer(x)
        results.append([out[::2], torch.autograd.grad(out.square().sum(), x)[0][::2]])
    close(*results, 0)
    assert out[1].isnan().any()


def test_area_of_a_plane_is_known():
    y, x = torch.meshgrid(torch.arange(200.0), torch.arange(300.0), indexing="ij")
    u = torch.stack([0 * x, 0.3 * x + 0.4 * y])[:, None]
    expected = torch.tensor([1, 26**0.5]) * 200 * 300 * 4
    close(beltrami_area(2 * u, 10.0, spacing=2) / expected, torch.ones(2), 5e-3)
    assert beltrami_area(u[0], 10.0).shape == ()


def test_the_flow_descends_the_area():
    u = rand(1, 3, 6, 7, grad=True)
    (gradient,) = torch.autograd.grad(beltrami_area(u, 4.0).sum(), u)
    ratio = (beltrami_step(u, beta=4.0, dt=1.0, scheme="explicit") - u) / gradient
    assert (ratio < 0).all()
    close(ratio[:, 0], ratio[:, 2], 1e-8)  # It is −1/(β²√g) in every channel.
