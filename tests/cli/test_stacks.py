"""Files of microscopes and scanners: their axes, spacing, scaling and display tables."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import torch_beltrami as tb
from tests.files.helpers import smoothed

GREEN = np.array([[0], [257], [0]], "u2") * np.arange(256, dtype="u2")
IMAGEJ = {"imagej": True, "resolution": (5, 5), "metadata": {"spacing": 0.6, "unit": "um"}}
SIZES = {
    "PhysicalSizeX": 200,
    "PhysicalSizeXUnit": "nm",
    "PhysicalSizeY": 0.2,
    "PhysicalSizeZ": 0.6,
}
OME = {"ome": True, "metadata": SIZES}


@pytest.mark.parametrize(("options", "axes"), [(IMAGEJ, "TZCYX"), (OME, "TCZYX"), (OME, "ZCTYX")])
def test_only_z_y_and_x_are_filtered_and_with_their_spacing(run, pixels, options, axes):
    array = pixels(2, 3, 5, 9, 8, dtype="f4") + np.float32([0, 0.2, 0.4])[:, None, None, None]
    order = ["TCZYX".index(axis) for axis in axes]
    options = options | {"metadata": options["metadata"] | {"axes": axes}}
    tifffile.imwrite("in.tif", array.transpose(order), photometric="minisblack", **options)
    run("smooth in.tif -o out.tif --volume")
    expected = [[smoothed(x, ndim=3, spacing=(3, 1, 1)) for x in time] for time in array]
    assert_allclose(tifffile.imread("out.tif"), np.transpose(expected, order), atol=1e-6)
    assert tifffile.TiffFile("out.tif").series[0].axes == axes


def test_time_is_not_taken_for_depth(run, pixels):
    tifffile.imwrite(
        "in.tif", array := pixels(5, 9, 8, dtype="f4"), imagej=True, metadata={"axes": "TYX"}
    )
    assert "no Z axis" in run("smooth in.tif -o out.tif --volume")
    assert_allclose(tifffile.imread("out.tif"), [smoothed(x) for x in array], atol=1e-6)


def test_denoise_and_deblur_take_volumes(run, pixels):
    tifffile.imwrite("in.tif", array := pixels(9, 12, 12, dtype="u2"))
    run("denoise in.tif -o clean.tif --volume")
    assert_array_equal(tifffile.imread("clean.tif"), tb.denoise(array, ndim=3))
    np.save("thin.npy", kernel := np.random.default_rng(0).random((5, 4, 3)))
    run("deblur in.tif -o sharp.tif --kernel thin.npy --sigma 900")
    assert_array_equal(tifffile.imread("sharp.tif"), tb.deblur(array, kernel, 900))
    np.save("turned.npy", np.ones((5, 5, 3)))
    assert "looks like (Y, X, Z)" in run("deblur in.tif -o out.tif --kernel turned.npy", code=1)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"imagej": True, "colormap": GREEN}),
        ("u1", {"ome": True, "colormap": GREEN}),
        ("u1", {"colormap": GREEN}),
        ("u2", {"imagej": True, "colormap": GREEN}),
        ("u2", {"colormap": np.tile(np.arange(2**16, dtype="u2"), (3, 1))}),
    ],
)
def test_a_display_table_is_kept_and_the_values_are_filtered(run, pixels, dtype, options):
    tifffile.imwrite("in.tif", array := pixels(20, 24, dtype=dtype), **options)
    run("denoise in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert_array_equal(file.asarray(), tb.denoise(array), strict=True)
        assert_array_equal(file.pages[0].colormap, options["colormap"])


def test_a_stack_in_one_directory_comes_back_whole_or_is_refused_if_cut(run, pixels):
    array = pixels(2, 5, 9, 8, dtype="u2")
    for name, options in {"shaped": {}, "imagej": {"imagej": True}}.items():
        tifffile.imwrite("in.tif", array, truncate=True, photometric="minisblack", **options)
        run(f"denoise in.tif -o {name}.tif --sigma 0")
        assert_array_equal(tifffile.imread(f"{name}.tif"), array)
    tifffile.imwrite(
        "cut.tif", array[0, 0], description="ImageJ=1.11a\nimages=10\nslices=10", metadata=None
    )
    assert "truncated" in run("smooth cut.tif -o out.tif", code=1)


def test_the_description_of_single_bits_follows_them_to_bytes(run, pixels):
    tifffile.imwrite("in.ome.tif", pixels(9, 8) > 127)
    run("smooth in.ome.tif -o out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert 'Type="uint8"' in file.ome_metadata and file.asarray().dtype == "u1"


def test_the_main_image_is_found_among_levels_and_thumbnails(run, pixels):
    array = pixels(32, 32, 3)
    for name, parts in {
        "pyramid.ome": (array, array[::2, ::2]),
        "thumb": (array[::4, ::4], array),
    }.items():
        with tifffile.TiffWriter(f"{name}.tif") as writer:
            writer.write(parts[0], subifds=1, subfiletype=int(parts[0] is not array))
            writer.write(parts[1], subfiletype=int(parts[1] is not array))
        assert "dropped its overviews" in run(f"denoise {name}.tif -o out/ --sigma 0")
        assert_array_equal(tifffile.imread(f"out/{name}.tif", key=0), array)


@pytest.mark.parametrize(
    ("low", "span", "dtype"), [(7800, 200, "u2"), (0, 1e-3, "f4"), (290, 0.05, "f4")]
)
def test_smooth_keeps_edges_in_data_that_fill_little_of_their_range(run, low, span, dtype):
    clean = np.tile(np.arange(40) // 10 % 2, (40, 1))
    noisy = clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    tifffile.imwrite("in.tif", (low + span * noisy).astype(dtype))
    run("smooth in.tif -o out.tif")
    assert np.std((tifffile.imread("out.tif").astype(float) - low) / span - clean) < 0.05


@pytest.fixture
def nibabel():
    return pytest.importorskip("nibabel")


def test_nifti_keeps_nan_and_only_there(run, pixels, nibabel):
    array = pixels(8, 9, 10, 2, dtype="f4")
    array[:3] = array[:, :, 4] = np.nan
    nibabel.Nifti1Image(array, np.eye(4)).to_filename("in.nii")
    Path("in.json").write_text("{}")
    run("smooth in.nii -o out.nii.gz")
    result = nibabel.load("out.nii.gz").get_fdata()
    assert_array_equal(np.isnan(result), np.isnan(array))
    assert np.nanstd(result) < np.nanstd(array) / 2 and Path("out.json").exists()


def test_sigma_and_the_marker_are_in_the_units_that_a_reader_sees(run, nibabel):
    array = np.random.default_rng(0).normal(500, 30, (16, 16, 2)).astype("i2")
    array[3, 4] = 480
    image = nibabel.Nifti1Image(array, np.eye(4))
    image.header.set_slope_inter(0.01, 1)
    image.to_filename("in.nii")
    run("denoise in.nii -o out.nii --sigma 0.3 --missing 5.8")
    expected = tb.denoise(array.T, 30, channel_axis=None, missing=480).T
    assert_allclose(nibabel.load("out.nii").dataobj.get_unscaled(), expected, atol=1)
