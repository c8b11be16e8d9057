"""NIfTI volumes, as slices along their third axis. Needs nibabel."""

import gzip
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .document import Document, Page, Reading
from .npy import stack

SUFFIXES = (".nii", ".nii.gz")


def read(path: Path, reading: Reading) -> Document:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: pip install nibabel") from None
    image: Any = nibabel.load(path, mmap=False)
    reading.admit(math.prod(image.shape))
    # The stored numbers are filtered, so that their type and scaling can stay.
    stored = np.asarray(image.dataobj.get_unscaled()).T
    pages = [Page.split(page) for page in stored.reshape(-1, *stored.shape[-2:])]
    if stored.ndim < 3:
        return Document(pages, native={"nifti": image})
    spacing = tuple(float(h) or 1.0 for h in image.header.get_zooms()[2::-1])
    return Document(pages, image.shape[2], spacing, {"nifti": image})


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    if (source := document.native.get("nifti")) is None:
        raise ValueError("only a NIfTI input has the geometry that a NIfTI output needs")
    image = type(source)(
        stack(document).reshape(source.shape[::-1]).T, source.affine, source.header
    )
    image.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    data = image.to_bytes()
    file.write(gzip.compress(data, 6) if suffix.endswith(".gz") else data)
