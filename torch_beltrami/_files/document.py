"""What an image file holds, apart from its format."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .limits import MAX_PIXELS


@dataclass
class Page:
    colour: np.ndarray
    """(H, W, C), as stored: `orientation` is not applied."""
    alpha: np.ndarray
    """(H, W, A), with A = 0 if there is none. Never filtered."""
    cmyk: bool = False
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    """As in EXIF."""
    nodata: float | None = None
    """The stored value that marks missing samples."""
    holes: np.ndarray | None = None
    """(H, W, 1): true where a mask says that there is no data."""
    top: int | None = None
    """The largest value of samples that fill only part of their type."""
    premultiplied: bool = False
    white_is_zero: bool = False
    native: dict[str, Any] = field(default_factory=dict)
    """Further metadata, under keys that the writers know."""

    @classmethod
    def split(cls, samples: np.ndarray, alphas: int = 0, **metadata: Any) -> "Page":
        samples = np.atleast_3d(samples)
        colours = samples.shape[2] - alphas
        return cls(samples[..., :colours], samples[..., colours:], **metadata)

    @property
    def samples(self) -> np.ndarray:
        return np.concatenate([self.colour, self.alpha], 2, dtype=self.colour.dtype)


class Stack(NamedTuple):
    """The pages along Z of one channel at one time."""

    pages: list[int]
    spacing: tuple[float, ...] | None = None
    """Between pages, rows and columns."""


@dataclass
class Document:
    pages: list[Page]
    stacks: list[Stack] | None = None
    """None if the file does not name its axes."""
    is_volume: bool = False
    """Whether its format is one for volumes."""
    scaling: tuple[float, float] = (1.0, 0.0)
    """A reader sees the stored values times the first, plus the second."""
    own: dict[str, set[str]] = field(default_factory=dict)
    """In words, what only some formats have a place for, with the names of those."""
    native: dict[str, Any] = field(default_factory=dict)


def drop(what: str, why: str) -> None:
    warnings.warn(f"dropped {what}: {why}", stacklevel=2)


class Reading(NamedTuple):
    max_pixels: int = MAX_PIXELS
    channel_axis: int | str | None = "auto"
    """For .npy files, which do not say."""

    def admit(self, pixels: int) -> None:
        if pixels > self.max_pixels:
            raise ValueError(
                f"it declares {pixels:,} pixels, above the limit of {self.max_pixels:,}; "
                "raise the limit with --max-pixels"
            )


def upright(array: np.ndarray, orientation: int, *, undo: bool = False) -> np.ndarray:
    """Stored rows and columns as they are shown, or the reverse."""
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (0,), 7: (0, 1), 8: (1,)}.get(orientation, ())
    if orientation not in (5, 6, 7, 8):
        return np.flip(array, flips)
    return np.flip(array.swapaxes(0, 1), flips) if undo else np.flip(array, flips).swapaxes(0, 1)
