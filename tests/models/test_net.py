import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close, noisy, psnr


@pytest.fixture(scope="module")
def net():
    return tb.BeltramiNet.pretrained()


def test_the_shipped_models_are_small(net):
    assert sum(p.numel() for p in net.parameters()) <= 70_000
    sizes = [path.stat().st_size for path in (ROOT / "torch_beltrami/_models/weights").iterdir()]
    assert len(sizes) == 5 and sum(sizes) < 3e6


@pytest.mark.parametrize("saturation", [1, 3])
def test_it_beats_the_plain_layer_on_pale_and_saturated_colours(net, photo, saturation):
    grey = photo.mean(1, keepdim=True)
    clean = (grey + saturation * (photo - grey)).clamp(0, 1)
    u = noisy(clean)
    plain = max(psnr(x, clean) for x in tb.BeltramiDiffusion(10.0, steps=20).trajectory(u))
    assert psnr(net(u, 0.1), clean) > plain + 1.5


def test_sigma_may_be_one_for_each_image(net):
    u, sigma = torch.rand(3, 3, 13, 10), torch.tensor([0.0, 0.05, 0.2])
    expected = torch.stack([net(x, s.item()) for x, s in zip(u, sigma, strict=True)])
    close(net(u, sigma), expected, 1e-5)
    close(net(u, sigma.view(3, 1, 1, 1)), expected, 1e-5)
    close(expected[0], u[0], 0)


def test_only_diffusion_changes_the_image(net, monkeypatch):
    monkeypatch.setattr(tb.BeltramiDiffusion, "forward", lambda self, u, *args, **kwargs: u)
    close(net(u := torch.rand(3, 12, 12), 0.1), u, 0)


@pytest.mark.parametrize("size", [(1, 1), (1, 6), (7, 2)])
def test_tiny_images_agree_on_both_back_ends(net, size):
    twin, u = tb.BeltramiNet(backend="torch"), torch.rand(3, *size)
    twin.load_state_dict(net.state_dict())
    close(net(u, 0.1), twin(u, 0.1), 1e-4)


def test_every_parameter_gets_a_gradient():
    net = tb.BeltramiNet(2, width=4)
    net(torch.rand(2, 2, 9, 9), 0.1).square().sum().backward()
    assert all(0 < p.grad.norm() < torch.inf for p in net.parameters())


def test_bad_arguments_are_named(net):
    with pytest.raises(ValueError, match="3 channels"):
        net(torch.rand(1, 8, 8), 0.1)
    with pytest.raises(ValueError, match="sigma"):
        net(torch.rand(3, 8, 8), -0.1)
    with pytest.raises(ValueError, match="'color', 'gray', got 'grey'"):
        tb.BeltramiNet.pretrained("grey")


@pytest.fixture(scope="module")
def blind():
    return tb.BeltramiNet.pretrained("blind_color")


def test_a_blind_network_finds_the_noise_at_any_scale_and_offset(blind, net, photo):
    u = noisy(photo)
    assert psnr(result := blind(u), photo) > psnr(net(u, 0.1), photo) - 0.2
    close((blind(50 * u - 7) + 7) / 50, result, 1e-3)
    assert psnr(blind(u, 0.1), photo) > psnr(result, photo) - 0.1
    close(blind(u, 0.0), u, 0)
    with pytest.raises(TypeError, match="sigma must be given.*blind_color"):
        net(u)


def test_a_blind_network_is_an_ordinary_differentiable_module(tmp_path):
    net = tb.BeltramiNet(1, width=4, dilations=((), ()), coarse=4, blind=True).double()
    u = torch.rand(1, 1, 11, 18, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(net, [u], fast_mode=True)
    net(u).square().sum().backward()
    assert (
        all(p.grad.isfinite().all() for p in net.parameters())
        and net.estimator.read.weight.grad.any()
    )
    tb.save(net, tmp_path / "net.pt")
    close(tb.load(tmp_path / "net.pt")(u), net(u), 0)


def test_a_map_of_sigma_does_not_become_a_gradient_of_the_image(net, photo):
    sigma = torch.linspace(0.02, 0.2, 128).expand(1, 1, 96, 128)
    u = photo + sigma * torch.randn_like(photo)
    close(net(u + 10, sigma) - 10, net(u, sigma), 2e-3)
    assert psnr(net(u, sigma), photo) > max(psnr(net(u, s), photo) for s in (0.1, 0.15, 0.2)) + 0.5


@pytest.mark.parametrize("name", ["color", "blind_gray", "volume"])
def test_inference_gives_what_training_gives_and_changes_no_input(name):
    net = tb.BeltramiNet.pretrained(name)
    u = torch.rand(2, net.channels, *(9, 13, 22)[-net.ndim :])
    before, expected = u.clone(), net(u, 0.1)
    with torch.no_grad():
        close(net(u, 0.1), expected, 1e-4)
    close(u, before, 0)
