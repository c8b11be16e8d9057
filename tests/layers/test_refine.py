"""`Refine`."""

import math

import pytest
import torch
from skimage import data
from torch.nn import functional as F

import torch_beltrami as tb
from tests.helpers import close, rand
from tests.layers.models import saved_images
from torch_beltrami._equations.refinement import colours

HORSE = torch.from_numpy(~data.horse()[:320:2, ::2])[None]
GRASS = torch.from_numpy(data.grass()[:160, :200]) / 255


def picture(channels=3):
    """A horse in other colours than its background, both with a texture."""
    tints = torch.linspace(-1, 1, channels + 1)[1:].roll(1).view(-1, 1, 1)
    return 0.4 * tints * HORSE[:, None] + 0.15 * GRASS + 0.01 * torch.randn(1, channels, 160, 200)


def blurred(mask=HORSE):
    cells = F.avg_pool2d(mask[:, None].float(), 10)
    return F.interpolate(8 * cells - 4, mask.shape[1:], mode="bilinear")


def wrong(found, truth=HORSE):
    return (found != truth).sum().item()


@pytest.mark.parametrize("channels", [1, 2, 3, 40])
@pytest.mark.parametrize("turn", [torch.clone, lambda x: x.mT.flip(-1)])
@torch.no_grad()
def test_borders_move_to_the_edges_of_any_channels(channels, turn):
    logits, image, truth = map(turn, (blurred(), picture(channels), HORSE))
    assert wrong(tb.Refine()(logits, image)[:, 0] > 0, truth) < 0.2 * wrong(logits[:, 0] > 0, truth)


@torch.no_grad()
def test_the_units_of_the_logits_and_of_the_picture_do_not_matter():
    refine, logits = tb.Refine(), torch.cat([0 * blurred(), blurred()], 1)
    image = (100 * picture() + 100).round()
    expected, scale = refine(logits, image), torch.tensor([0.2, 30, 1e-3]).view(3, 1, 1)
    for other in (image.byte(), (image - 100) * scale, 1e-20 * image, 1e30 * image):
        close(refine(logits, other), expected, 2e-3)
    for factor in (1e-3, 0.25, 40):
        close(refine(factor * logits.log_softmax(1), image) / factor, expected, 2e-3)
    close(refine(logits[:, 1:], image), expected.diff(dim=1), 1e-4)
    assert 0.5 < expected.diff(dim=1).abs().mean() / blurred().abs().mean() < 2


@torch.no_grad()
def test_a_colour_reaches_a_part_that_diffusion_cannot():
    image, truth = torch.zeros(1, 3, 60, 120), torch.zeros(1, 60, 120, dtype=torch.bool)
    truth[:, 10:50, 10:50] = truth[:, 20:40, 90:110] = True
    image[:, 0] = truth.float()
    logits = 8.0 * truth[:, None] - 4
    logits[..., 20:40, 90:110] = -2
    assert wrong(tb.Refine()(logits, image)[:, 0] > 0, truth) == 0
    assert wrong(tb.Refine(color=None)(logits, image)[:, 0] > 0, truth) == 400


@pytest.mark.parametrize("gap", [0.2, 1, 5])
def test_no_object_appears_where_the_network_found_none(gap):
    assert tb.Refine()(blurred() - 4 - gap, picture()).max() < 0


@pytest.mark.parametrize("lowest", [-math.inf, math.nan, -1e9, torch.finfo().min])
def test_what_is_ruled_out_stays_so_and_certain_probabilities_can_move(lowest):
    given = blurred() > 0
    logits = torch.zeros(1, 3, 160, 200).where(torch.cat([given & False, ~given, given], 1), lowest)
    inputs = logits.requires_grad_(), picture().requires_grad_()
    result = tb.Refine()(*inputs)
    assert wrong(result.argmax(1), HORSE + 1) < 0.3 * wrong(given[:, 0])
    assert (result.argmax(1) > 0).all()
    assert all(x.isfinite().all() for x in (result, *torch.autograd.grad(result.std(), inputs)))


@torch.no_grad()
def test_equal_or_infinite_logits_and_a_flat_picture_give_finite_results():
    for logits in (torch.zeros(1, 3, 5, 4), torch.full((1, 2, 5, 4), -math.inf)):
        assert tb.Refine()(logits, torch.ones(1, 3, 5, 4)).diff(dim=1).abs().max() < 1e-6
    certain = (blurred() > 0).float().logit()
    assert wrong(tb.Refine()(certain, picture())[:, 0] > 0) < 0.3 * wrong(certain[:, 0] > 0)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 500.0])
def test_a_few_bad_pixels_do_no_harm(bad):
    image = picture()
    image[0, 1, 5:160:40, 5:200:60] = bad
    result = tb.Refine()(blurred(), image.requires_grad_())
    assert wrong(result[:, 0] > 0) < 0.2 * wrong(blurred()[:, 0] > 0)
    assert torch.autograd.grad(result.std(), image)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int16, torch.uint16, torch.long])
def test_labels_keep_their_type_and_each_image_its_own_values(dtype):
    masks, values = torch.cat([blurred()[:, 0] > 0] * 2), torch.tensor([[[255]], [[7]]])
    result = tb.Refine().labels((masks * values).to(dtype), torch.cat([picture()] * 2))
    assert result.dtype == dtype
    assert wrong(result, (HORSE * values).to(dtype)) < 0.3 * wrong(masks)
    assert result.long().equal((result.bool() * values).to(dtype).long())


def test_an_exact_or_empty_mask_stays_as_it_is():
    refine, image = tb.Refine(), picture()[0]
    assert wrong(refine.labels(HORSE[0], image)) < 0.01 * HORSE.sum()
    assert refine.labels(torch.full((160, 200), -3), image).unique().tolist() == [-3]
    assert refine.labels(HORSE[:0], image[None][:0]).shape == (0, 160, 200)


def test_in_a_volume_only_the_ratios_of_the_spacing_matter():
    z, y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (12, 48, 48)), indexing="ij")
    ball = z.hypot(y).hypot(x - 0.1) < 0.7
    coarse = F.interpolate(F.avg_pool2d(ball.float()[None], 6), scale_factor=6)[0] > 0.5
    image = ball + 0.05 * torch.randn(1, *ball.shape)
    for radius in (None, 3):
        results = [
            tb.Refine(radius, ndim=3, spacing=(4 * h, h, h)).labels(coarse, image)
            for h in (1, 0.01)
        ]
        assert wrong(*results) < 3 and wrong(results[0], ball) < 0.1 * wrong(coarse, ball)


def test_many_classes_that_are_absent_change_little_and_are_not_stored():
    logits = torch.cat([-blurred(), blurred(), -6 - torch.rand(1, 98, 160, 200)], 1) / 2
    refine, image = tb.Refine(), picture()
    with torch.no_grad():
        assert wrong(refine(logits, image).argmax(1), refine(logits[:, :2], image).argmax(1)) < 20
    assert saved_images(lambda x: refine(x, image), logits.requires_grad_()) < 7


@pytest.mark.parametrize("classes", [1, 3, 18])
def test_gradients_are_true_for_logits_picture_and_parameters(classes):
    refine = tb.Refine(0.7, beta=10.0).double()
    names = [name for name, _ in refine.named_parameters()]

    def call(logits, image, *logs):
        parameters = dict(zip(names, logs, strict=True))
        return torch.func.functional_call(refine, parameters, (logits, image))

    inputs = [rand(2, n, 5, 6, grad=True) for n in (classes, 4)] + list(refine.parameters())
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert all(x.abs().max() > 0 for x in torch.autograd.grad(call(*inputs).std(), inputs))


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("size", [(1, 1), (7, 9), (190, 180)])
@torch.no_grad()
def test_the_histograms_kernels_are_the_definitions_and_images_are_independent(channels, size):
    logits, image = torch.randn(2, 3, *size), torch.rand(2, channels, *size) ** 9
    result = tb.Refine(backend="numba")(logits, image)
    close(result, tb.Refine(backend="torch")(logits, image), 1e-3)
    close(result[1], tb.Refine()(logits[1], image[1]), 1e-3)


def test_the_colours_are_the_leading_principal_components():
    basis = torch.linalg.qr(rand(6, 6)).Q
    variances = torch.tensor([0.5, 0.25, 0.12, 0.06, 0.04, 0.03]).double()
    axes = colours._principal_axes((basis * variances @ basis.T)[None])[0]
    close((axes @ basis * variances.sqrt()).abs(), torch.eye(3, 6).double(), 0.01)


def test_mistakes_are_named_and_it_is_saved(tmp_path):
    image = picture()
    for refine in (tb.Refine(), tb.Refine(3, color=None, learn="radius")):
        tb.save(refine, tmp_path / "refine.pt")
        close(tb.load(tmp_path / "refine.pt")(blurred(), image), refine(blurred(), image), 0)
    with pytest.raises(ValueError, match=r"image must have shape \(1, 3, 80, 100\)"):
        refine(blurred()[..., ::2, ::2], image)
    with pytest.raises(TypeError, match="use the method labels"):
        refine(HORSE, image)
    with pytest.raises(TypeError, match="labels must hold booleans or integers"):
        refine.labels(blurred(), image)
    with pytest.raises(ValueError, match=r"\(N, H, W\) and \(N, C, H, W\)"):
        refine.labels(HORSE[None], image)
    with pytest.raises(ValueError, match="radius must be"):
        tb.Refine(0)
