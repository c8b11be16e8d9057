import numpy as np
import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close
from tests.training.helpers import QUICK
from torch_beltrami._training.simulation import KINDS, Random, camera, simulate


def draws(name, image, count=12, **options):
    return [
        simulate(KINDS[name], image, Random(np.random.default_rng(i)), **options)
        for i in range(count)
    ]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("shape", [(3, 33, 20), (1, 16, 16), (2, 9, 9), (3, 1, 1)])
def test_every_kind_gives_a_repeatable_finite_pair_of_the_images_shape(name, shape):
    image = torch.rand(shape)
    before, pairs = image.clone(), draws(name, image, defects=0.5)
    assert all(x.shape == shape and x.isfinite().all() for pair in pairs for x in pair)
    close(pairs, draws(name, image, defects=0.5), 0)
    close(image, before, 0)


def correlation(name, shift, axis):
    noises = [noisy - clean for clean, noisy in draws(name, torch.full((3, 48, 48), 0.4))]
    return np.median([(x * x.roll(shift, axis)).mean() / x.square().mean() for x in noises])


def test_the_kinds_have_their_correlation_between_neighbours_and_channels():
    assert abs(correlation("white", 1, 2)) < 0.05 and abs(correlation("white", 1, 0)) < 0.05
    assert 0.2 < correlation("raw", 1, 2) < correlation("camera", 1, 2)
    assert correlation("grain", 1, 1) > 0.3 and correlation("luminance", 1, 0) > 0.95


def test_demosaicing_leaves_a_grey_ramp_as_it_is():
    ramp, random = (
        torch.arange(12.0)[:, None] + 2 * torch.arange(12.0),
        Random(np.random.default_rng(0)),
    )
    for demosaic in (camera._malvar, camera._hamilton_adams):
        result = demosaic(ramp[None], ramp[None], camera._bayer(12, 12, random), random)
        close(result[:, 3:-3, 3:-3], ramp[3:-3, 3:-3].expand(3, -1, -1), 1e-5)


def test_heavy_sensor_noise_darkens_a_developed_picture_as_it_does_a_phones():
    image = torch.full((3, 96, 96), 0.25)
    noises = [camera.sensor_noise(image, 5e-3, Random(np.random.default_rng(i))) for i in range(12)]
    assert -0.25 < np.median([x.mean() / x.std() for x in noises]) < -0.08
    assert camera.sensor_noise(image, 1e-14, Random(np.random.default_rng(0))).abs().max() < 1e-3


def test_photon_noise_grows_with_the_light_and_none_adds_none():
    image = (torch.arange(64) >= 32).float().expand(1, 64, 64)
    ratios = [
        (noisy - clean)[..., 40:].std() / (noisy - clean)[..., :24].std()
        for clean, noisy in draws("photons", image)
    ]
    assert np.median(ratios) > 2
    assert all(torch.equal(*pair) for pair in draws("none", image, defects=1))


@pytest.mark.full
def test_a_blind_network_learns_from_clean_images_alone_and_resumes(photo, tmp_path):
    def run(steps, **options):
        torch.manual_seed(0)
        net = tb.BeltramiNet(width=4, dilations=((1,),), blind=True)
        return net, tb.fit(
            net, photo[0].split(32, 2), noise=["white", "raw"], steps=steps, **QUICK, **options
        )

    net, result = run(120, checkpoint=tmp_path / "run")
    assert result.psnr > max(result.initial_psnr, result.noisy_psnr) + 0.5
    close(run(120, checkpoint=tmp_path / "run")[0].state_dict(), net.state_dict(), 0)
    with pytest.raises(ValueError, match="noise must be one of 'real', 'camera'"):
        tb.fit(net, photo, noise="pink")


def test_a_network_that_is_fitted_on_pairs_is_told_in_use_what_it_was_told_in_training(photo):
    clean = (photo[0] * 100 + 40).byte()
    grain = torch.nn.functional.avg_pool2d(torch.randn(3, 97, 129), 2, 1)
    noisy, told = (clean + 12 * grain).round().byte(), []
    net = tb.BeltramiNet(width=4, dilations=((1,),))
    net.register_forward_pre_hook(
        lambda _, args, named: told.append((args[0].diff().std(), [*args, *named.values()][1])),
        with_kwargs=True,
    )
    tb.fit(
        net,
        [clean],
        [noisy],
        steps=1,
        validation=0,
        batch_size=1,
        patch_size=96,
        augment="none",
        progress=False,
    )
    tb.denoise(noisy, model=net)
    (learnt_scale, learnt_sigma), (scale, sigma) = told
    assert sigma.item() == pytest.approx(learnt_sigma.item(), rel=1e-5)
    assert scale.item() == pytest.approx(learnt_scale.item(), rel=0.1)
