import numpy as np
import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, noisy, psnr
from torch_beltrami._restore.noise.patches import estimate


@pytest.mark.parametrize(("sigma", "gain"), [(5, 2.5), (25, 9), (70, 12)])
def test_it_removes_noise_of_a_known_or_estimated_level(photo, sigma, gain):
    u = noisy(photo, sigma / 255)
    told, guessed = psnr(tb.denoise(u, sigma / 255), photo), psnr(tb.denoise(u), photo)
    assert told > psnr(u, photo) + gain
    assert guessed > told - 0.15


@pytest.mark.parametrize("channels", [1, 2, 4, 7])
def test_any_number_of_channels_is_denoised(photo, channels):
    clean = torch.cat([photo[0]] * 3)[:channels]
    assert psnr(tb.denoise(u := noisy(clean)), clean) > psnr(u, clean) + 7


def test_grey_stored_as_rgb_is_denoised_as_grey(photo):
    u = noisy(photo[0, :1])
    close(tb.denoise(u.expand(3, -1, -1)), tb.denoise(u).expand(3, -1, -1), 0)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("u2", 4095, 2000), ("f4", 255, 0), ("i2", 3000, -1000), ("f8", 1e-200, 0), ("i8", 1e6, 1e12)],
)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_the_range_of_values_does_not_matter(photo, dtype, scale, offset, sigma):
    u = noisy(photo)[0].permute(1, 2, 0).double().numpy()
    result = tb.denoise((u * scale + offset).astype(dtype), sigma and sigma * scale)
    assert result.dtype == dtype
    close((result.astype("f8") - offset) / scale, tb.denoise(u, sigma), 2e-3)


def test_a_clean_photograph_comes_back_nearly_unchanged():
    clean = torch.from_numpy(pytest.importorskip("skimage.data").chelsea()).permute(2, 0, 1) / 255
    assert psnr(tb.denoise(clean), clean) > 45


@pytest.mark.parametrize("sigma", [None, 0, 25])
@pytest.mark.parametrize("dtype", ["u1", "f4", "f8"])
def test_a_flat_image_comes_back_exactly(sigma, dtype):
    flat = np.broadcast_to(np.array([200.3, 7.7, 91.1]).astype(dtype), (33, 20, 3))
    np.testing.assert_array_equal(tb.denoise(flat, sigma), flat)


@pytest.mark.parametrize("sigma", [0.05, 0.29])
def test_tiles_agree_with_the_whole_to_55_db(photo, sigma):
    u = noisy(torch.nn.functional.interpolate(photo, (301, 333)), sigma)
    assert 55 < psnr(tb.denoise(u, sigma, tile=100), tb.denoise(u, sigma, tile=None).clamp(0, 1))


def test_images_of_a_batch_have_their_own_noise_levels(photo):
    batch = torch.cat([noisy(photo, 0.02), noisy(photo, 0.2)])
    close(tb.denoise(batch), torch.stack([tb.denoise(image) for image in batch]), 0)


def test_another_model_sees_values_in_the_unit_range(photo):
    layer, image = tb.BeltramiDiffusion(), (photo[0] * 255).round().byte()
    close(
        tb.denoise(image, model=layer).float(), layer(image / 255).detach().clamp(0, 1) * 255, 0.51
    )


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_the_noise_estimate_is_not_misled_by_padding(photo, sigma):
    u = noisy(photo[0], sigma)
    assert estimate(u) == pytest.approx(sigma, rel=0.06)
    assert estimate(torch.nn.functional.pad(u, (0, 300))) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("option", [{"sigma": -1}, {"tile": 2}, {"data_range": 0}, {"model": "a"}])
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(option))} must"):
        tb.denoise(torch.rand(4, 4), **option)


@pytest.mark.parametrize("sigma", [None, 0.1, torch.full((96, 128), 0.1)])
def test_a_periodic_axis_leaves_no_seam(photo, sigma):
    u = noisy(photo[0]).roll(64, -1)  # The picture runs on across the frame.
    u[:, 5, 0] = torch.nan
    middle = tb.denoise(u.roll(64, -1), sigma).roll(64, -1)[:, 8:, [0, -1]]
    plain, ring = (tb.denoise(u, sigma, periodic=x) for x in (False, (False, True)))
    errors = [(x[:, 8:, [0, -1]] - middle).abs().mean() for x in (plain, ring)]
    assert errors[1] < 0.2 * errors[0] and ring.isnan().equal(u.isnan())


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (17, 21), (9, 20, 11)])
def test_a_small_periodic_image_is_denoised_as_well_as_any(shape):
    u = noisy(torch.full((1, *shape), 0.5))
    errors = [
        (tb.denoise(u, 0.1, ndim=len(shape), periodic=x) - 0.5).std(correction=0)
        for x in (False, True)
    ]
    assert errors[1] <= errors[0] + 0.005
