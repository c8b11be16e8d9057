"""What goes in comes out."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps, PngImagePlugin

import torch_beltrami as tb
from tests.files.helpers import ICC, smoothed


@pytest.mark.parametrize("suffix", ["png", "webp", "bmp", "tif"])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_colours_are_filtered_and_alpha_is_not(run, pixels, suffix, channels):
    array = pixels(20, 24, *channels)
    if suffix == "bmp" and channels == (2,):
        Image.fromarray(array).save("in.png")
        assert "BMP cannot hold" in run("denoise in.png -o out.bmp", code=1)
        return
    Image.fromarray(array).save(f"in.{suffix}", lossless=True)
    if suffix == "bmp" and channels == (4,):
        Image.fromarray(array).save("in.png")  # Pillow's own BMP would not declare the alpha.
        run("denoise in.png -o in.bmp --sigma 0 --overwrite")
        assert_array_equal(Image.open("in.bmp"), array)
    run(f"denoise in.{suffix} -o out.{suffix} --sigma 7")
    colours = np.s_[..., :-1] if channels in ((2,), (4,)) else np.s_[...]
    array[colours] = tb.denoise(array[colours], 7)
    expected = Image.fromarray(array).convert(Image.open(f"in.{suffix}").mode)  # WebP has no grey.
    assert_array_equal(Image.open(f"out.{suffix}"), expected)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_keeps_its_mode(run, pixels, mode):
    Image.fromarray(pixels(24, 32, 3)).convert(mode).save("in.jpg", quality=95)
    run("denoise in.jpg -o out.jpeg --sigma 9")
    assert Image.open("out.jpeg").mode == mode
    assert_allclose(Image.open("out.jpeg"), tb.denoise(Image.open("in.jpg"), 9), atol=4)


@pytest.mark.parametrize("channels", [(), (3,), (4,)])
def test_png_keeps_16_bits(run, pixels, channels):
    imagecodecs.imwrite("in.png", array := pixels(20, 24, *channels, dtype="u2"))
    run("denoise in.png -o out.png --sigma 2000")
    colours = np.s_[..., :3] if channels else np.s_[...]
    array[colours] = tb.denoise(array[colours], 2000)
    assert_array_equal(imagecodecs.imread("out.png"), array, strict=True)


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize("options", [{"compression": "lzw"}, {"byteorder": ">"}])
def test_tiff_keeps_its_sample_type(run, pixels, dtype, options):
    tifffile.imwrite(
        "in.tif", array := pixels(40, 44, 3, dtype=dtype), photometric="rgb", **options
    )
    run("denoise in.tif -o out.tiff")
    assert_array_equal(tifffile.imread("out.tiff"), tb.denoise(array), strict=True)


def test_a_planar_multispectral_tiff_stays_planar(run, pixels):
    tifffile.imwrite("in.tif", array := pixels(5, 20, 24), planarconfig="separate")
    run("denoise in.tif -o out.tif --sigma 7")
    assert_array_equal(tifffile.imread("out.tif"), tb.denoise(array, 7, channel_axis=0))


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [("png", "P"), ("bmp", "P"), ("tif", "P"), ("tif", "CMYK"), ("png", "1"), ("tif", "1")],
)
def test_palette_cmyk_and_bilevel_images_are_filtered_by_their_tones(run, pixels, suffix, mode):
    Image.fromarray(pixels(20, 24, 3)).convert(mode).save(f"in.{suffix}")
    run(f"denoise in.{suffix} -o out.{suffix} --sigma 20")
    assert_array_equal(Image.open(f"out.{suffix}"), tb.denoise(Image.open(f"in.{suffix}"), 20))


def test_a_palettes_transparency_becomes_alpha(run, pixels):
    Image.fromarray(pixels(20, 24, 3)).quantize(8).save("in.png", transparency=3)
    run("smooth in.png -o out.png")
    assert_array_equal(
        np.array(Image.open("out.png"))[..., 3] == 0, np.array(Image.open("in.png")) == 3
    )


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif", "webp"])
def test_orientation_profile_and_resolution_are_kept(run, pixels, source, target):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels(20, 24, 3)).save(
        f"in.{source}", exif=exif, icc_profile=ICC, dpi=(300, 150)
    )
    run(f"smooth in.{source} -o out.{target}")
    result = Image.open(f"out.{target}")
    assert result.info["icc_profile"] == ICC
    assert target == "webp" or result.info["dpi"] == pytest.approx((300, 150), abs=0.1)
    assert ImageOps.exif_transpose(result).size == (20, 24)


@pytest.mark.first_case
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_kernel_applies_to_the_image_as_it_is_shown(run, pixels, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels(12, 14)).save("in.png", exif=exif)
    np.save("kernel.npy", kernel := np.array([[5.0, 1, 0], [0, 2, 0]]))
    run("deblur in.png -o out.png --kernel kernel.npy --sigma 2")
    before, after = (ImageOps.exif_transpose(Image.open(name)) for name in ("in.png", "out.png"))
    assert_array_equal(after, tb.deblur(before, kernel, 2))


def test_png_text_and_tiff_descriptions_are_kept(run, pixels):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Café")
    Image.fromarray(pixels(8, 8)).save("in.png", pnginfo=text)
    tifffile.imwrite(
        "in.tif", pixels(3, 8, 8), imagej=True, metadata={"spacing": 2.5, "axes": "ZYX"}
    )
    run("smooth in.png in.tif -o out")
    assert Image.open("out/in.png").text == {"Title": "Café"}
    with tifffile.TiffFile("out/in.tif") as file:
        assert (file.imagej_metadata["spacing"], file.series[0].axes) == (2.5, "ZYX")


def test_no_page_of_a_tiff_is_lost(run, pixels):
    pages = [pixels(20, 24), pixels(9, 8, 3), pixels(20, 24, dtype="f4")]
    for page in pages:
        tifffile.imwrite("in.tif", page, append=True)
    run("denoise in.tif -o out.tif --sigma 5")
    for i, page in enumerate(pages):
        assert_array_equal(tifffile.imread("out.tif", key=i), tb.denoise(page, 5), strict=True)
    assert "cannot hold 3 pages" in run("denoise in.tif -o out.png", code=1)
    assert "no volume" in run("smooth in.tif -o volume.tif --volume", code=1)
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:800])
    assert "cut.tif" in run("denoise cut.tif -o cut-out.tif", code=1)


@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_pages_can_be_smoothed_as_a_volume(run, pixels, suffix):
    save, load = (np.save, np.load) if suffix == "npy" else (tifffile.imwrite, tifffile.imread)
    save(f"in.{suffix}", array := pixels(6, 9, 8, dtype="f4"))
    run(f"smooth in.{suffix} -o out.{suffix} --volume --spacing 2,1,1")
    assert_allclose(load(f"out.{suffix}"), smoothed(array, ndim=3, spacing=(2, 1, 1)), atol=1e-6)


@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_nifti_is_smoothed_with_its_spacing_and_keeps_its_header(run, pixels, suffix):
    nibabel = pytest.importorskip("nibabel")
    array, affine = pixels(7, 8, 9, dtype="i2"), np.diag([0.5, 0.5, 1.5, 1])
    image = nibabel.Nifti1Image(array, affine)
    image.header.set_slope_inter(2, -1024)
    image.to_filename(f"in.{suffix}")
    run(f"smooth in.{suffix} -o out.{suffix} --data-range 30000")
    result = nibabel.load(f"out.{suffix}")
    assert result.header == nibabel.load(f"in.{suffix}").header
    expected = smoothed(array.T / 30000, ndim=3, spacing=(3, 1, 1)).T * 30000
    assert_allclose(result.get_fdata(), 2 * expected - 1024, atol=1.1)


def test_npy_keeps_its_layout_and_byte_order(run, pixels):
    np.save("in.npy", array := pixels(3, 20, 24, dtype=">f4"))
    assert "--channel-axis=0" in run("denoise in.npy -o out.npy", code=1)
    run("denoise in.npy -o out.npy --channel-axis 0 --sigma 0.03")
    assert_array_equal(np.load("out.npy"), tb.denoise(array, 0.03, channel_axis=0), strict=True)


def test_a_format_that_would_lose_something_is_refused(run, pixels, folder):
    imagecodecs.imwrite("deep.png", pixels(8, 8, dtype="u2"))
    Image.fromarray(pixels(8, 8, 4)).save("alpha.png")
    frames = [Image.fromarray(pixels(8, 8)) for _ in range(2)]
    frames[0].save("moving.png", save_all=True, append_images=frames[1:])
    for name, reason in {"deep": "uint16", "alpha": "alpha", "moving": "animated"}.items():
        assert reason in run(f"smooth {name}.png -o out.jpg", code=1)
    assert len(list(folder.iterdir())) == 3
