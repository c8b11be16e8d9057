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
