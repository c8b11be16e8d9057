"""Stacks pass through a page at a time, and the limit on size follows the memory that is needed."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from torch_beltrami._files import limits


def save_nifti(name, array):
    pytest.importorskip("nibabel").Nifti1Image(array.T, np.eye(4)).to_filename(name)


SAVERS = {
    "tif": lambda name, array: tifffile.imwrite(name, array, photometric="minisblack"),
    "one.tif": lambda name, array: tifffile.imwrite(name, array, imagej=True, truncate=True),
    "npy": np.save,
    "nii.gz": save_nifti,
}


@pytest.mark.first_case
@pytest.mark.parametrize("suffix", SAVERS)
def test_a_stack_is_never_in_memory_as_a_whole(run, pixels, suffix):
    SAVERS[suffix](f"in.{suffix}", array := pixels(40, 256, 256, dtype="u2"))
    command = f"denoise in.{suffix} -o out.{suffix} --strength 0 --channel-axis none --overwrite"
    run(command)  # Imports take memory too.
    tracemalloc.start()
    try:
        run(command)
        assert tracemalloc.get_traced_memory()[1] < array.nbytes / 2
    finally:
        tracemalloc.stop()


def test_the_limit_is_that_of_one_page_or_of_one_volume(run, pixels, monkeypatch):
    tifffile.imwrite("in.tif", pixels(30, 20, 20))
    monkeypatch.setattr(limits, "memory", lambda: 50 * 20 * 20)
    run("smooth in.tif -o pages.tif")
    assert "as a volume needs about" in run("smooth in.tif -o volume.tif --volume", code=1)
    run("smooth in.tif -o volume.tif --volume --max-pixels 12000")


def test_an_absurd_header_is_refused_whatever_the_memory(run, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**15)
    tifffile.imwrite("in.tif", np.zeros((8, 8), "u1"), metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(60_000)
    assert "3,600,000,000 pixels in only" in run("smooth in.tif -o out.tif", code=1)


@pytest.mark.parametrize("axis", range(5))
@pytest.mark.parametrize("order", "CF")
def test_an_array_keeps_its_layout_wherever_its_channels_are(run, pixels, axis, order):
    np.save("in.npy", array := np.asarray(pixels(2, 3, 4, 5, 6), order=order))
    assert run(f"denoise in.npy -o out.npy --strength 0 --channel-axis {axis}") == ""
    assert_array_equal(np.load("out.npy"), array, strict=True)
