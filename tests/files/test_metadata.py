"""All else in a file is kept if it is still true, and rebuilt or dropped aloud if not."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image


def test_tags_that_stay_true_are_kept_and_stale_ones_are_named(run, pixels):
    kept = [
        (50844, "d", 92, tuple(np.arange(92.0))),
        (34682, "s", 0, "[User]\r\nDate=1"),
        (65000, "H", 1, 7),
    ]
    tifffile.imwrite(
        "in.tif", pixels(9, 8), software="Scope", extratags=[*kept, (281, "H", 1, 140)]
    )
    assert "dropped the least and greatest sample" in run("smooth in.tif -o out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        old, new = before.pages[0].tags, after.pages[0].tags
        assert all(
            new[code].astuple() == old[code].astuple() for code in (50844, 34682, 65000, 305)
        )
        assert 281 not in new


def test_an_undeclared_fourth_sample_is_alpha(run, pixels):
    Image.fromarray(array := pixels(12, 12, 4)).save("in.tif")
    data = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(data.replace(struct.pack("<HH", 338, 3), struct.pack("<HH", 337, 3)))
    run("smooth in.tif -o out.tif")
    assert_array_equal(np.array(Image.open("out.tif"))[..., 3], array[..., 3])


def test_alpha_between_bands_stays_in_its_place(run, pixels):
    extras = ["unassalpha", "unspecified"]
    tifffile.imwrite("in.tif", array := pixels(12, 12, 5), photometric="rgb", extrasamples=extras)
    run("smooth in.tif -o out.tif")
    same = (tifffile.imread("out.tif") == array).all((0, 1))
    assert same.tolist() == [False, False, False, True, False]


def test_premultiplied_colours_are_divided_for_a_format_that_has_none(run):
    array = np.full((8, 8, 4), (20, 40, 50, 51), "u1")
    tifffile.imwrite("in.tif", array, photometric="rgb", extrasamples=["assocalpha"])
    run("smooth in.tif -o out.png")
    assert Image.open("out.png").getpixel((3, 3)) == (100, 200, 250, 51)


def test_uncompressed_ycbcr_is_read_as_its_colours(run, pixels):
    picture = Image.fromarray(pixels(8, 8, 3) // np.uint8([1, 2, 3]))
    tifffile.imwrite("in.tif", np.array(picture.convert("YCbCr")), photometric="ycbcr")
    run("denoise in.tif -o out.png --sigma 0")
    assert_allclose(Image.open("out.png"), picture, atol=3)


@pytest.mark.parametrize("orientation", [1, 6])
def test_a_fax_is_read_whole(run, orientation):
    page = np.ones((30, 6000), bool)
    page[5:9, 10:5900] = page[20:, ::7] = False  # Runs beyond the longest code.
    Image.fromarray(page).save("in.tif", compression="group4", tiffinfo={274: orientation})
    run("denoise in.tif -o out.png --sigma 0")
    assert_array_equal(Image.open("out.png"), 255 * page)


@pytest.mark.parametrize("route", [("jpg", "tif", "tif", "jpg"), ("tif", "png")])
def test_exif_and_gps_travel_between_formats(run, pixels, route):
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "Maker"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 3200}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    Image.fromarray(pixels(16, 16, 3)).save(f"0.{route[0]}", exif=exif.tobytes())
    for i in range(1, len(route)):
        assert run(f"smooth {i - 1}.{route[i - 1]} -o {i}.{route[i]}") == ""
        found = Image.open(f"{i}.{route[i]}").getexif()
        assert found[ExifTags.Base.Make] == "Maker"
        assert found.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 3200
        assert found.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"


def test_a_jpegs_thumbnail_is_drawn_again_and_its_comment_is_kept(run, pixels):
    Image.new("RGB", (160, 120), "red").save(old := io.BytesIO(), "JPEG")
    entries = struct.pack("<H" + "HHII" * 2 + "I", 2, 513, 4, 1, 44, 514, 4, 1, old.tell(), 0)
    exif = b"Exif\0\0II*\0" + struct.pack("<IHI", 8, 0, 14) + entries + old.getvalue()
    Image.fromarray(pixels(24, 32, 3)).save("in.jfif", "JPEG", exif=exif, comment="A note")
    assert run("smooth in.jfif -o out.jfif") == ""
    info = Image.open("out.jfif").info
    assert info["comment"] == b"A note" and len(info["exif"]) == len(exif)
    assert_allclose(Image.open(io.BytesIO(info["exif"][50:])), 127, atol=12)


def test_further_pictures_and_gain_maps_are_dropped_with_a_warning(run, pixels):
    left, right = (Image.fromarray(pixels(16, 16, 3)) for _ in range(2))
    left.save("stereo.mpo", save_all=True, append_images=[right])
    xmp = (
        b'<d hdrgm:Version="1.0" dc:rights="Mine"><Container:Directory>x</Container:Directory></d>'
    )
    left.save("hdr.jpg", xmp=xmp)
    assert run("smooth stereo.mpo hdr.jpg -o out").count("dropped its further pictures") == 2
    assert Image.open("out/hdr.jpg").info["xmp"] == b'<d dc:rights="Mine"></d>'


@pytest.mark.parametrize("suffix", ["btf", "lsm"])
def test_other_extensions_of_tiff_are_taken(run, pixels, suffix):
    tifffile.imwrite(f"in.{suffix}", array := pixels(9, 8), bigtiff=suffix == "btf")
    run(f"denoise in.{suffix} -o out/ --sigma 0")
    assert_array_equal(tifffile.imread(f"out/in.{suffix}"), array)
