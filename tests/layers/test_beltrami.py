import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, noisy, psnr, rand
from torch_beltrami.functional import beltrami_step


def test_a_layer_is_its_steps_with_the_input_as_observed():
    beta, dt = [3.0, 9.0, 5.0], [1.0, 0.5, 2.0]
    layer = tb.BeltramiDiffusion(beta, 0.2, dt, 3, per_step=True, dtype=torch.float64)
    images = [rand(2, 3, 6, 7)]
    for i in range(3):
        images.append(beltrami_step(images[i], images[0], beta=beta[i], lam=0.2, dt=dt[i]))
        close(layer.step(images[i], images[0], index=i), images[-1])
    close(layer.trajectory(images[0]), torch.stack(images))
    close(layer(images[0]), images[-1])
    close(layer.trajectory(images[0][1]), torch.stack(images)[:, 1])


def test_values_given_at_the_call_replace_the_layers_own():
    u, other = torch.rand(3, 8, 8), tb.BeltramiDiffusion(4.0, 0.3, 2.0)
    close(tb.BeltramiDiffusion()(u, beta=4, lam=torch.tensor(0.3), dt=2.0), other(u), 1e-6)


def test_what_is_not_learned_is_a_buffer_of_the_same_name():
    some, every = tb.BeltramiDiffusion(lam=0.1, learn=["dt"]), tb.BeltramiDiffusion(7.0, 0.2)
    assert list(dict(some.named_parameters())) == ["log_dt"]
    assert list(dict(some.named_buffers())) == ["log_beta", "log_lam"]
    some.load_state_dict(every.state_dict())
    close(some.beta, torch.tensor(7.0), 1e-6)
    some.reset_parameters()
    close(some.beta, torch.tensor(30.0), 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_values_stay_positive_and_zero_lam_stays_zero(sign):
    layer = tb.BeltramiDiffusion()
    (sign * (layer.beta + layer.lam + layer.dt)).backward()
    torch.optim.SGD(layer.parameters(), 1e6, weight_decay=0.1).step()
    assert 0 < layer.beta < torch.inf and 0 < layer.dt < torch.inf and layer.lam == 0


def test_learning_improves_denoising(photo):
    layer, image = tb.BeltramiDiffusion(100.0, 0.01, 0.3, 3), noisy(photo)
    before, optimiser = psnr(layer(image), photo), torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(40):
        optimiser.zero_grad()
        (layer(image) - photo).square().mean().log().backward()
        optimiser.step()
    assert psnr(layer(image), photo) > max(before + 4, 27)


def test_zero_lam_inpaints():
    ramp = torch.linspace(0, 1, 20).expand(1, 20, 20)
    known = torch.ones(20, 20)
    known[8:12, 8:12] = 0
    close(tb.BeltramiDiffusion(1.0, dt=2.0, steps=60)(ramp * known, lam=100 * known), ramp, 2e-3)


def test_a_guide_keeps_its_own_edge():
    edge = (torch.arange(20) > 9).float().expand(1, 8, 20)
    layer = tb.BeltramiDiffusion(30.0, dt=2.0)
    assert layer(0.01 * edge, guide=edge).diff().max() > 0.009
    assert layer(0.01 * edge).diff().max() < 0.002


def test_an_empty_batch_passes_through(backend):
    layer = tb.BeltramiDiffusion(backend=backend)
    layer(torch.rand(0, 3, 4, 4)).sum().backward()
    assert layer.log_beta.grad == 0


def test_repr_shows_the_current_values():
    assert "beta=30, lam=0, dt=1, steps=5, scheme='douglas'" in repr(tb.BeltramiDiffusion())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("beta", 0), ("beta", "30"), ("beta", None), ("beta", [1, 2]), ("lam", -1),
        ("dt", torch.inf), ("steps", 0), ("steps", 2.5), ("scheme", "adi"), ("stencil", "upwind"),
        ("learn", ("gamma",)), ("ndim", 4), ("spacing", (1, 1, 1)), ("spacing", 0),
        ("backend", "cuda"), ("lam", torch.nan), ("fidelity", "l2"), ("fidelity", tb.L2),
    ],
)  # fmt: skip
def test_a_bad_setting_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must.*got"):
        tb.BeltramiDiffusion(**{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("u", torch.rand(4, 5)), ("u", torch.rand(2, 3, 0, 5)),
        ("observed", torch.rand(2, 1, 4, 5)),
        ("guide", torch.rand(2, 7, 5, 4)), ("beta", torch.rand(2)), ("lam", torch.rand(2, 3, 4, 5)),
        ("dt", -1.0),
    ],
)  # fmt: skip
def test_a_bad_input_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must.*got"):
        tb.BeltramiDiffusion()(**{"u": torch.rand(2, 3, 4, 5), name: value})


def test_integers_are_refused_with_the_conversion():
    with pytest.raises(TypeError, match=r"u\.float\(\) / 255"):
        tb.BeltramiDiffusion()(torch.zeros(3, 4, 4, dtype=torch.uint8))


@pytest.mark.parametrize("scheme", ["lod", "aos"])
def test_schemes_that_are_unstable_in_3d_are_refused(scheme):
    with pytest.raises(ValueError, match="'douglas' or 'explicit' when ndim=3"):
        tb.BeltramiDiffusion(scheme=scheme, ndim=3)
