"""A map of classes gets no new classes without a warning."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import torch_beltrami as tb

FIELD = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 0.7)
CLASSES = np.digitize(FIELD, [-0.3, 0, 0.3])
TABLES = {
    "bytes": np.uint8([10, 20, 50, 80]),
    "floats": np.float32([0, 1, 2, 3]),
    "words": np.uint16([1000, 2000, 3000, 4000]),
    "colours": np.uint8([[0, 0, 0], [128, 0, 0], [0, 128, 0], [128, 128, 0]]),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_new_classes_get_a_warning(table):
    with pytest.warns(UserWarning, match="only 4 different values.*map of classes"):
        result = tb.denoise(table[CLASSES], 0.3 * table.max())
    assert not np.isin(result, table).all()


def test_without_a_sigma_there_is_a_warning_or_no_new_class():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = tb.denoise(TABLES["bytes"][CLASSES])
    assert bool(said) != np.isin(result, TABLES["bytes"]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("peak", [0.5, 3, 20])
def test_few_photons_are_no_classes(peak):
    counts = np.random.default_rng(0).poisson(peak * data.camera()[:96, 200:296] / 255)
    assert tb.denoise(counts.astype("f4")).std() < counts.std()
