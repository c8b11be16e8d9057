"""A file is read by its content, whatever its extension says."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image


@pytest.mark.parametrize("name", ["in.png", "in.tif", "in.jpg", "in.npy", "in.nii", "in.dat", "in"])
@pytest.mark.parametrize("kind", ["png", "tif", "jpg", "bmp", "webp", "npy"])
def test_a_picture_under_any_name(run, pixels, kind, name):
    array, own = pixels(9, 11, 3), Path(f"own.{kind}")
    np.save(own, array) if kind == "npy" else Image.fromarray(array).save(own)
    expected = array if kind == "npy" else np.array(Image.open(own))
    own.rename(name)
    run(f"denoise {name} -o out.tif --strength 0")
    assert_array_equal(tifffile.imread("out.tif"), expected)


@pytest.mark.parametrize(
    "names", [("a.nii", "b.nii.gz"), ("a.nii.gz", "b.nii"), ("a.nii", "b.tif")]
)
@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image"])
def test_nifti_whether_or_not_it_is_compressed(run, pixels, names, kind):
    nibabel = pytest.importorskip("nibabel")
    getattr(nibabel, kind)(array := pixels(5, 6, 7), np.eye(4)).to_filename(names[0])
    Path(names[0]).rename(names[1])
    run(f"denoise {names[1]} -o out.nii --strength 0")
    assert_array_equal(nibabel.load("out.nii").dataobj, array)


def test_a_raw_photograph_is_not_taken_for_the_tiff_that_it_begins_as(run, pixels):
    Image.fromarray(pixels(9, 9, 3)).save("in.dng", "TIFF")
    assert "develop it" in run("denoise in.dng -o out.png", code=1)


@pytest.mark.parametrize("command", ["denoise", "smooth"])
def test_the_colour_under_zero_alpha_has_no_effect(run, pixels, command):
    picture, results = pixels(40, 40, 4), []
    picture[..., 3] = 255
    for hidden in (0, 255):
        picture[:, :15] = hidden, hidden, hidden, 0
        Image.fromarray(picture).save("in.png")
        run(f"{command} in.png -o out.png --overwrite")
        results.append(np.array(Image.open("out.png")))
        assert_array_equal(results[-1][:, :15], picture[:, :15])
    assert_array_equal(results[0][:, 15:], results[1][:, 15:])
