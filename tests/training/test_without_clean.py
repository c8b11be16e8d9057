"""Learning from noisy images alone, from second shots, and from volumes."""

import math
import re

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import torch_beltrami as tb
from tests.helpers import close, noisy, psnr
from torch_beltrami._cli import main
from torch_beltrami._training import correlation, self_supervised

QUICK = {"steps": 80, "batch_size": 4, "patch_size": 32, "checkpoint_every": 20, "progress": False}


def layer(**options):
    return tb.BeltramiDiffusion(10.0, 0.05, 1.0, 3, per_step=True, **options)


def coarse(image, widths=(0.8, 0.8)):
    noise = ndimage.gaussian_filter(torch.randn_like(image).numpy(), widths, axes=(-2, -1))
    return image + 0.08 * torch.from_numpy(noise / noise.std())


@pytest.mark.parametrize(("spoil", "margin"), [(noisy, 0.2), (coarse, 1)])
def test_a_layer_learns_from_one_noisy_image_as_from_a_pair(photo, spoil, margin, no_grad):
    image, test, paired, alone = spoil(photo), spoil(photo), layer(), layer()
    with torch.enable_grad():
        tb.fit(paired, photo, image, lr=0.08, validation=0, **QUICK)
        result = tb.fit(alone, noisy=image, **QUICK)
    assert psnr(alone(test), photo) > max(psnr(paired(test), photo) - margin, psnr(test, photo) + 2)
    assert math.isnan(result.psnr) and result.error < result.initial_error


def test_noise_that_denoise_does_not_know_is_learned_from_hidden_pixels(photo, monkeypatch):
    monkeypatch.setattr(self_supervised, "denoise", lambda image, **_: image)
    image, model = noisy(photo, 0.2), layer()
    result = tb.fit(model, noisy=image, **QUICK)
    assert result.targets == "hidden pixels" and result.error == pytest.approx(0.21, abs=0.015)
    assert psnr(model(image), photo) > psnr(layer()(image), photo) + 1


@pytest.mark.parametrize("shape", [(2, 3, 9, 40), (1, 1, 6, 7, 8), (3, 2, 1, 30)])
def test_a_hidden_pixel_shows_a_near_one_and_never_itself(shape):
    places = torch.arange(math.prod(shape[2:])).view(shape[2:]).expand(shape)
    shown, hidden = self_supervised.hide(places.float(), 0)
    assert hidden.any() and ((shown != places) == hidden).all()
    there, here = (np.unravel_index(x.long().numpy(), shape[2:]) for x in (shown, places))
    assert np.abs(np.subtract(there, here)).max() == 2


@pytest.mark.parametrize("scale", [1e-4, 1, 6e4])
def test_correlation_is_judged_from_the_data(photo, scale):
    speckle = photo * torch.distributions.Gamma(4.0, 4.0).sample(photo.shape)
    for image in (noisy(photo), speckle, torch.zeros_like(photo), photo[..., :3, :3]):
        assert not correlation.is_correlated(scale * image)
    for widths in ((0.5, 0.5), (0, 0.6), (2, 2)):
        assert correlation.is_correlated(scale * coarse(photo, widths))


def test_a_network_learns_from_hidden_pixels(photo):
    net, image = tb.BeltramiNet(width=4, dilations=((1,),)), noisy(photo)
    net.load_state_dict({k: x - 2 * k.endswith("log_dt") for k, x in net.state_dict().items()})
    before = psnr(net(image, 0.1), photo)
    result = tb.fit(net, noisy=image, lr=0.02, **QUICK)
    assert result.targets == "hidden pixels" and psnr(net(image, 0.1), photo) > before + 1


@pytest.mark.parametrize("spoil", [noisy, coarse])
def test_a_network_that_gets_worse_goes_back_to_its_first_state(photo, spoil):
    net = tb.BeltramiNet.pretrained("blind_color")
    options = QUICK | {"steps": 2, "batch_size": 1, "checkpoint_every": 1}
    result = tb.fit(net, noisy=spoil(photo), lr=0.1, **options)
    assert result.kept_update == 0 and result.error == result.initial_error
    close(net.state_dict(), tb.BeltramiNet.pretrained("blind_color").state_dict(), 0)


def test_a_resumed_run_equals_an_unbroken_one_and_keeps_its_best_state(photo, tmp_path):
    image, broken, calls = noisy(photo), layer(), []

    def interrupt(module, args):
        calls.append(module.training)
        if sum(calls) == 7:
            raise KeyboardInterrupt

    options = QUICK | {"steps": 10, "checkpoint_every": 5}
    hook = broken.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        tb.fit(broken, noisy=image, checkpoint=tmp_path / "run", **options)
    hook.remove()
    resumed, whole = tb.fit(broken, noisy=image, checkpoint=tmp_path / "run", **options), layer()
    unbroken = tb.fit(whole, noisy=image, **options)
    close(broken.state_dict(), whole.state_dict(), 0)
    assert (resumed.initial_error, resumed.error) == (unbroken.initial_error, unbroken.error)
    with pytest.raises(ValueError, match="different targets"):
        tb.fit(layer(), image, image, checkpoint=tmp_path / "run", **options)


def test_a_second_noisy_shot_serves_as_the_clean_image(photo):
    first, second, models = noisy(photo), noisy(photo), (layer(), layer())
    for model, target in zip(models, (photo, second), strict=True):
        tb.fit(model, target, first, lr=0.08, data_range=1, **QUICK)
    from_clean, from_shot = (psnr(model(first), photo) for model in models)
    assert from_shot > from_clean - 0.2


@pytest.fixture
def volume():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 32, 32)), 3)
    return torch.tensor(0.25 + 0.5 * ndimage.gaussian_filter(1.0 * (field > 0), 0.6))[None].float()


@pytest.mark.first_case
@pytest.mark.parametrize("given", ["pairs", "sigma", "noisy"])
def test_a_layer_learns_on_volumes(volume, given):
    image, model = noisy(volume), tb.BeltramiDiffusion(30.0, 0.05, steps=2, ndim=3)
    images = {"clean": [volume], "noisy": [image], "sigma": 0.1}
    images = {
        k: x
        for k, x in images.items()
        if k
        in {"pairs": ("clean", "noisy"), "sigma": ("clean", "sigma"), "noisy": ("noisy",)}[given]
    }
    before = psnr(model(image), volume)
    tb.fit(model, **images, lr=0.08, **QUICK | {"patch_size": 12, "steps": 40})
    assert psnr(model(image), volume) > before + 2


def test_the_command_learns_from_noisy_files(photo, volume, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("pictures", "stacks"):
        (tmp_path / folder).mkdir()
    Image.fromarray(noisy(photo)[0, 0].clamp(0, 1).mul(255).byte().numpy()).save("pictures/a.png")
    tifffile.imwrite("stacks/a.tif", noisy(volume)[0].numpy())
    for folder, flag, ndim in (("pictures", "", 2), ("stacks", "--volume", 3)):
        assert main(f"fit --noisy {folder} -o {folder}.pt --steps 10 {flag}".split()) == 0
        said = capsys.readouterr().out
        before, after = map(float, re.findall(r"([\d.]+)%", said))
        assert after < before and "PSNR" not in said and tb.load(f"{folder}.pt").ndim == ndim
    with pytest.raises(SystemExit, match="2"):
        main("fit -o model.pt".split())


def test_without_clean_images_no_noise_is_added(photo):
    for options in ({}, {"sigma": 0.1}, {"noisy": photo, "noise": "real"}):
        with pytest.raises(ValueError, match="pass clean images, or noisy images alone"):
            tb.fit(layer(), **options)
