"""What an image file holds, apart from its format."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MAX_PIXELS = 150_000_000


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


@dataclass
class Document:
    pages: list[Page]
    depth: int | None = None
    """The pages of one volume, if the file says that it holds volumes."""
    spacing: tuple[float, ...] | None = None
    """Between pages, rows and columns."""
    native: dict[str, Any] = field(default_factory=dict)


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
