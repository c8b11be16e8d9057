"""What an image file holds, apart from its format.

A reader puts all that it finds beside the samples into a page's `extras`. A writer takes out what
it can store, and each extra that is left gets a warning. So nothing is dropped in silence, and no
pair of formats needs a rule of its own.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# The extras that several formats have. Each name is also the wording of its warning.
PROFILE = "its colour profile"
RESOLUTION = "its resolution"
EXIF = "its EXIF"
XMP = "its XMP"
CMYK = "the note that its channels are CMYK"
PREMULTIPLIED = "the note that its colours are premultiplied by alpha"
WHITE_IS_ZERO = "the note that white is zero, without which it shows as a negative"


@dataclass
class Page:
    """One decoded image."""

    colour: np.ndarray
    """(H, W, C), as stored: `orientation` is not applied."""
    alpha: np.ndarray
    """(H, W, A), with A = 0 if there is none. Never filtered."""
    orientation: int = 1
    """As in EXIF."""
    nodata: float | None = None
    """The stored value that marks missing samples."""
    nodata_colour: tuple[float, ...] | None = None
    """One value for each channel, which together mark a missing pixel."""
    holes: np.ndarray | None = None
    """(H, W, 1 or C): true where the file says in some other way that there is no data."""
    top: int | None = None
    """The largest value of samples that fill only part of their type."""
    extras: dict[str, Any] = field(default_factory=dict)
    """The metadata that has not been written yet, by its description."""
    layout: dict[str, Any] = field(default_factory=dict)
    """How a TIFF arranged the samples. Other formats lose nothing by ignoring it."""

    @classmethod
    def split(cls, samples: np.ndarray, alphas: int = 0, **metadata: Any) -> "Page":
        samples = np.atleast_3d(samples)
        colours = samples.shape[2] - alphas
        return cls(samples[..., :colours], samples[..., colours:], **metadata)

    @property
    def samples(self) -> np.ndarray:
        return np.concatenate([self.colour, self.alpha], 2, dtype=self.colour.dtype)

    def add_holes(self, holes: np.ndarray) -> None:
        self.holes = holes if self.holes is None else self.holes | holes

    def take(self, name: str) -> Any:
        """An extra that the caller is going to store, or None."""
        return self.extras.pop(name, None)

    def take_all(self, kind: type[T]) -> list[T]:
        """The same for all extras of a type that belongs to one format."""
        return [self.take(name) for name, x in list(self.extras.items()) if isinstance(x, kind)]


class StoredPage(NamedTuple):
    """A page that is still in its file, so that a stack need not fit in memory."""

    read: Callable[[], Page]
    samples: int
    """Of all channels together."""
    itemsize: int


class Stack(NamedTuple):
    """The pages along Z of one channel at one time."""

    pages: list[int]
    spacing: tuple[float, ...] | None = None
    """Between pages, rows and columns."""

    @property
    def ratios(self) -> tuple[float, ...] | None:
        """The spacing in units of the finest axis, so that Δt means the same in any unit."""
        return self.spacing and tuple(h / min(self.spacing) for h in self.spacing)


@dataclass
class Document:
    pages: list[StoredPage]
    stacks: list[Stack] | None = None
    """None if the file does not name its axes."""
    is_volume: bool = False
    """Whether its format is one for volumes."""
    scaling: tuple[float, float] = (1.0, 0.0)
    """A reader sees the stored values times the first, plus the second."""
    name: str = ""
    """Of the file, which its metadata may mention."""
    channels: list[list[int]] = field(default_factory=list)
    """Each group of pages that are the channels of one image, as in a hyperstack."""

    def joined(self, stacks: list[Stack], joins: Callable[[int], bool]) -> list[list[Stack]]:
        """The stacks of each image's channels together, if `joins` is true of their number."""
        wanted = {n for n in set(map(len, self.channels)) if joins(n)}
        first = {i: pages[0] for pages in self.channels if len(pages) in wanted for i in pages}
        groups: dict[int, list[Stack]] = {}
        for stack in stacks:
            groups.setdefault(first.get(stack.pages[0], stack.pages[0]), []).append(stack)
        return list(groups.values())


class MetadataWarning(UserWarning):
    """The output will differ from the input in more than its samples."""


def warn(message: str) -> None:
    warnings.warn(message, MetadataWarning, stacklevel=2)


def drop(what: str, why: str = "it may not be true of the filtered image") -> None:
    warn(f"dropped {what}: {why}")


def as_channels(pages: list[np.ndarray], stacks: int) -> np.ndarray:
    """(Z, H, W, C) from the pages of so many stacks in a row, each with its own channels."""
    library: Any = np.ma if any(map(np.ma.isMaskedArray, pages)) else np
    whole = library.stack(pages)
    whole = whole if stacks == 1 else library.concatenate(np.split(whole, stacks), -1)
    return whole.astype(pages[0].dtype, copy=False)  # Joining would change the order of the bytes.


def upright(array: np.ndarray, orientation: int, *, undo: bool = False) -> np.ndarray:
    """Stored rows and columns as they are shown, or the reverse."""
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (0,), 7: (0, 1), 8: (1,)}.get(orientation, ())
    if orientation not in (5, 6, 7, 8):
        return np.flip(array, flips)
    return np.flip(array.swapaxes(0, 1), flips) if undo else np.flip(array, flips).swapaxes(0, 1)
