"""NIfTI volumes, as slices along their third axis. Needs nibabel."""

import gzip
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .document import Document, Page, Reading, Stack
from .npy import stack

NAMES = {".nii": "NIfTI", ".nii.gz": "NIfTI"}


def read(path: Path, reading: Reading) -> Document:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: pip install nibabel") from None
    image: Any = nibabel.load(path, mmap=False)
    reading.admit(math.prod(image.shape))
    # The stored numbers are filtered, so that their type and scaling can stay.
    stored = np.asarray(image.dataobj.get_unscaled()).T
    planes = stored.reshape(-1, *stored.shape[-2:])
    if colours := stored.dtype.names:  # RGB, or RGBA.
        planes = np.stack([planes[name] for name in colours], -1)
    pages = [Page.split(page, alphas=int(len(colours or ()) == 4)) for page in planes]
    scaling = (float(image.dataobj.slope), float(image.dataobj.inter))
    own = {"its geometry" + " and the scaling of its values" * (scaling != (1, 0)): {"NIfTI"}}
    document = Document(pages, scaling=scaling, own=own, native={"nifti": image})
    if stored.ndim >= 3:  # Further axes are time, and the components of a vector.
        spacing = tuple(abs(float(h)) or 1.0 for h in image.header.get_zooms()[2::-1])
        numbers = np.arange(len(pages)).reshape(-1, image.shape[2])
        document.stacks, document.is_volume = [Stack(x, spacing) for x in numbers.tolist()], True
    return document


def write(document: Document, file: BinaryIO, suffix: str) -> None:
    if (source := document.native.get("nifti")) is None:
        raise ValueError("only a NIfTI input has the geometry that a NIfTI output needs")
    samples = stack(document)
    if source.get_data_dtype().names:
        samples = np.ascontiguousarray(samples).view(source.get_data_dtype())
    image = type(source)(samples.reshape(source.shape[::-1]).T, source.affine, source.header)
    image.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    data = image.to_bytes()
    file.write(gzip.compress(data, 6) if suffix.endswith(".gz") else data)
