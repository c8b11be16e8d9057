"""A blur kernel from its description: a file, gaussian:SIGMA or motion:LENGTH,ANGLE."""

import math
from pathlib import Path

import numpy as np

from .. import _checks
from . import formats
from .document import Page, upright
from .limits import Reading
from .table import read_table

_WIDEST = 4001
_SHAPES = ("gaussian", "motion")


def gaussian(sigma: float) -> np.ndarray:
    radius = _radius(3 * _checks.number("SIGMA", sigma))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.outer(taps, taps)


def motion(length: float, angle: float = 0.0) -> np.ndarray:
    """A line `length` pixels long, `angle` degrees anticlockwise from the horizontal."""
    radius = _radius(_checks.number("LENGTH", length) / 2)
    if not math.isfinite(angle):
        raise ValueError(f"ANGLE must be finite, got {angle}")
    y, x = np.mgrid[radius : -radius - 1 : -1, -radius : radius + 1]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along = np.clip((length + 1) / 2 - abs(x * cos + y * sin), 0, 1)
    kernel = (along * np.clip(1 - abs(y * cos - x * sin), 0, 1)).round(12)
    return kernel[np.ix_(kernel.any(1), kernel.any(0))]


def _radius(reach: float) -> int:
    if 2 * reach > _WIDEST:
        raise ValueError(f"it would be more than {_WIDEST} pixels wide")
    return math.ceil(reach)


def read_kernel(description: str) -> np.ndarray:
    try:
        kernel = _read(description)
        _checks.blur_kernel(kernel)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"--kernel {description}: {error}") from error
    return kernel


def _read(description: str) -> np.ndarray:
    path, (shape, _, numbers) = Path(description), description.lower().partition(":")
    if not path.is_file():
        values = [float(number) for number in numbers.split(",")] if shape in _SHAPES else []
        if shape not in _SHAPES or len(values) > (1 if shape == "gaussian" else 2):
            raise ValueError("it is not a file, gaussian:SIGMA or motion:LENGTH,ANGLE")
        return gaussian(*values) if shape == "gaussian" else motion(*values)
    if formats.suffix_of(path) is None:
        return read_table(path)
    if formats.true_suffix(path) == ".npy":  # Its axes are all spatial, however thin.
        array = np.load(path)
        return array[..., 0] if array.shape[2:] == (1,) else np.atleast_2d(array)
    planes = [_plane(page) for page in formats.read_all(path, Reading(_WIDEST**2))]
    if len({plane.shape for plane in planes}) > 1:
        raise ValueError("its pages differ in size")
    return planes[0] if len(planes) == 1 else np.stack(planes)


def _plane(page: Page) -> np.ndarray:
    kernel = page.colour.mean(2, dtype=np.float64)
    return upright(kernel * page.alpha[..., 0] if page.alpha.size else kernel, page.orientation)
