"""The kinds of image that `denoise` and `deblur` take, and give back."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import torch_beltrami as tb
from tests.helpers import close

FUNCTIONS = [tb.denoise, lambda image, **options: tb.deblur(image, [[1.0]], **options)]
each_function = pytest.mark.parametrize("function", FUNCTIONS, ids=["denoise", "deblur"])
DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", ">u2", ">f4", ">i4"]


@st.composite
def arrays(draw):
    shape = draw(st.lists(st.sampled_from([1, 2, 5, 9, 24]), min_size=2, max_size=2))
    shape += draw(st.sampled_from([[], [1], [2], [3], [4]]))
    dtype = np.dtype(draw(st.sampled_from(DTYPES)))
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    share = draw(st.sampled_from([1e-30, 1e-3, 0.999]))
    values = np.random.default_rng(draw(st.integers(0, 9))).random(shape)
    most = min(float(limits.max), 1e300 if dtype.itemsize == 8 else 1e34)
    return (share * (values * most + (1 - values) * max(float(limits.min), -most))).astype(dtype)


@pytest.mark.first_case
@each_function
@given(arrays())
def test_any_array_gives_a_finite_one_of_its_kind_and_is_left_alone(function, array):
    before, result = array.copy(), function(array)
    assert (result.shape, result.dtype) == (array.shape, array.dtype)
    assert np.isfinite(result).all() and not np.shares_memory(result, array)
    np.testing.assert_array_equal(array, before)


@pytest.mark.first_case
@each_function
@given(arrays())
def test_memory_layout_and_byte_order_do_not_matter(function, array):
    odd = np.asfortranarray(array[::-1, ::-1].astype(array.dtype.newbyteorder()))[::-1, ::-1]
    odd.flags.writeable = False
    np.testing.assert_array_equal(function(odd), function(array))


@each_function
@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.int32, torch.half, torch.double]
)
def test_tensors_give_what_arrays_give(function, dtype):
    image = (100 * torch.rand(3, 20, 24)).to(dtype)
    expected = function(image.permute(1, 2, 0).numpy())
    close(function(image), torch.from_numpy(expected).permute(2, 0, 1), 0)


@pytest.mark.first_case
@each_function
@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "I;16B", "I", "F"])
def test_pil_images_keep_their_mode_alpha_and_metadata(function, mode):
    blank = np.array(Image.new(mode, (24, 20)))
    array = np.random.default_rng(0).integers(100, 140, blank.shape).astype(blank.dtype)
    image = Image.frombytes(mode, (24, 20), array.tobytes())
    image.info["dpi"] = (300, 300)
    result, colours = function(image, sigma=10), np.s_[..., :-1] if "A" in mode else np.s_[...]
    assert (result.mode, result.info) == (mode, image.info)
    array[colours] = function(array[colours], sigma=10)
    np.testing.assert_array_equal(result, array)


def test_a_palette_image_is_filtered_by_its_colours():
    image = Image.fromarray(np.random.default_rng(0).integers(0, 255, (20, 20, 3), "u1")).quantize()
    assert tb.denoise(image, 20) == tb.denoise(image.convert("RGB"), 20)


def test_integers_are_rounded_and_clipped():
    image = np.zeros((16, 16), np.uint8)
    image[:, 8:] = 254  # Sharpening this edge overshoots at both ends.
    image[3, 15] = 255  # So the bright side is not clipped.
    image[::2, 8:15] = 250
    exact = tb.deblur(image.astype("f4"), np.ones((1, 4)), 1)
    assert exact.min() < -1 and exact.max() > 256
    np.testing.assert_array_equal(tb.deblur(image, np.ones((1, 4)), 1), exact.round().clip(0, 255))


@each_function
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.finfo("f8").min])
def test_infinity_or_an_undeclared_marker_is_refused_with_its_position(function, value):
    image = np.zeros((6, 7, 3))
    image[4, 5, 1] = value
    with pytest.raises(ValueError, match=re.escape(f"{value} at position (4, 5, 1)")):
        function(image)


@each_function
def test_an_ambiguous_channel_axis_is_refused_until_it_is_given(function):
    image = np.random.default_rng(0).random((3, 20, 24))
    with pytest.raises(ValueError, match="ambiguous.*channel_axis=0"):
        function(image)
    close(function(image, channel_axis=0), function(image.transpose(1, 2, 0)).transpose(2, 0, 1))
    close(function(image, channel_axis=None), np.stack([function(page) for page in image]))


@each_function
@pytest.mark.parametrize(
    ("image", "message"),
    [
        ("photo.png", "tensor, a NumPy array or a PIL image, got str"),
        (np.zeros(5), "two or more axes"),
        (np.zeros((0, 5)), "empty"),
        (np.zeros((5, 5), bool), "integers or real numbers"),
        (torch.zeros(5, 5, dtype=torch.cfloat), "integers or real numbers"),
    ],
)
def test_what_is_no_image_is_refused(function, image, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(image)
