"""Images as people have them, each read only when it is needed: arrays, stacks, files, folders."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._atomic import PathLike
from .._files.conventions import find_channel_axis
from .._restore.holes import fill
from .._restore.images import ChannelAxis, Missing, unpack, widen
from .._restore.units import nominal_range

Images = PathLike | Iterable[Any]


class Frame(NamedTuple):
    """One (C, *spatial) image on the CPU. Missing samples are NaN."""

    values: Tensor
    dtype: torch.dtype
    """The type that it came in."""
    range: float
    spacing: tuple[float, ...] | None = None
    """What its file declares, in units of the finest axis."""


class Entry(NamedTuple):
    name: str
    read: Callable[[], Frame]
    in_memory: bool
    file: str | None = None
    """In a folder, the path of its file without the extension, by which it finds its partner."""
    item: int = 0
    """The number of its file in the folder, or of its image or stack in the list."""


@dataclass
class Reader:
    """Has the options of `fit` that concern reading, and the files that are open."""

    ndim: int
    channel_axis: ChannelAxis
    missing: Missing
    data_range: float | None
    takes: Callable[[int], bool] = lambda channels: True
    """Whether the model takes so many channels. If not, those of a hyperstack are images."""
    reads_alpha: bool = True
    _files: dict[Path, tuple[ExitStack, Any]] = field(default_factory=dict)

    def close(self, keep: int = 0) -> None:
        while len(self._files) > keep:
            self._files.pop(next(iter(self._files)))[0].close()

    def entries(self, role: str, images: Images) -> list[Entry]:
        if isinstance(images, str | os.PathLike):
            found, place = list(self._of_path(Path(images), role)), images
        else:
            items = [images] if self._is_whole(images) else images
            found = [
                x._replace(item=i)
                for i, item in enumerate(items)
                for x in self._of_item(item, role, i)
            ]
            place = "the list"
        if not found:
            raise ValueError(f"there are no {role} images in {place}")
        return found

    def _is_whole(self, images: Any) -> bool:
        """Whether `images` is one item. Otherwise its first axis counts the items."""
        if not isinstance(images, np.ndarray | Tensor):
            return hasattr(images, "getbands")  # A PIL image.
        if self.channel_axis != "auto" or images.ndim != self.ndim + 1:
            return self.channel_axis != "auto" or images.ndim <= self.ndim
        return len(images) in (1, 3) if isinstance(images, Tensor) else images.shape[-1] <= 4

    def frame(self, name: str, image: Any, axis: ChannelAxis, missing: Missing) -> Frame:
        try:
            pixels = unpack(image, axis, missing, self.ndim)
            if len(pixels.values) != 1:
                raise ValueError(f"it must be one image, got shape {pixels.layout.shape}")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from error
        values, holes = pixels.values[0].cpu(), pixels.holes
        if holes is None:
            return Frame(values, values.dtype, nominal_range(values, self.data_range))
        span = nominal_range(fill(values, holes[0].cpu()), self.data_range)
        return Frame(widen(values).masked_fill(holes[0].cpu(), torch.nan), values.dtype, span)

    def _of_item(self, item: Any, role: str, number: int) -> Iterator[Entry]:
        if isinstance(item, str | os.PathLike):
            yield from (x._replace(file=None) for x in self._of_path(Path(item), role))
            return
        name, shape = f"image {number}", tuple(getattr(item, "shape", ()))
        if not isinstance(item, np.ndarray | Tensor):
            yield Entry(
                name, partial(self.frame, f"{role} {name}", item, "auto", self.missing), True
            )
            return
        usual = -self.ndim - 1 if isinstance(item, Tensor) else -1
        try:
            axis = find_channel_axis(shape, self.channel_axis, usual, self.ndim)
        except ValueError as error:
            raise ValueError(f"{role} {name}: {error}") from error

        def arranged(x: Any) -> Any:
            library: Any = torch if isinstance(x, Tensor) else np
            return x if axis is None else library.moveaxis(x, axis, -self.ndim - 1)

        stack, own = arranged(item), None if axis is None else 0
        masks = arranged(self.missing) if getattr(self.missing, "shape", None) == shape else None

        def read(label: str, index: tuple[int, ...]) -> Frame:
            missing = self.missing if masks is None else masks[index]
            return self.frame(f"{role} {label}", _uncopied(stack[index]), own, missing)

        for i, index in enumerate(np.ndindex(*stack.shape[: -self.ndim - (axis is not None)])):
            label = f"{name} ({i})" if i else name
            yield Entry(label, partial(read, label, index), not isinstance(item, np.memmap))

    def _of_path(self, path: Path, role: str) -> Iterator[Entry]:
        from .._files import formats  # Loads the codecs.

        if not path.exists():
            raise FileNotFoundError(f"{path} is not a folder or a file")
        names: set[str] = set()
        for file in formats.find_images(path) if path.is_dir() else [path]:
            name = file.relative_to(path).as_posix() if path.is_dir() else file.name
            if (name := name[: -len(formats.known_suffix(file))]) in names:
                raise ValueError(f"{path} holds two images named {name}; keep one")
            names.add(name)
            parts = self._within(file, partial(formats.parts, ndim=self.ndim, joins=self.takes))
            for i, pages in enumerate(parts):
                label = f"{name}, {'page' if self.ndim == 2 else 'volume'} {i + 1}" if i else name
                read = partial(self._read, file, pages, f"{role} {label}")
                yield Entry(label, read, False, name, len(names) - 1)

    def _read(self, file: Path, part: Any, name: str) -> Frame:
        from .._files import formats

        samples = self._within(file, partial(formats.samples, part=part, alpha=self.reads_alpha))
        frame = self.frame(name, samples[0] if self.ndim == 2 else samples, -1, self.missing)
        return frame._replace(spacing=part[0].ratios)

    def _within(self, file: Path, action: Callable[[Any], Any]) -> Any:
        """A few files stay open, since finding the pages of a long stack takes time."""
        from .._files import formats

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", formats.MetadataWarning)
                if file not in self._files:
                    self.close(keep=7)
                    axis = (
                        None
                        if self.ndim == 3 and self.channel_axis == "auto"
                        else self.channel_axis
                    )
                    stack = ExitStack()
                    opened = formats.opened(file, formats.Reading(channel_axis=axis))
                    self._files[file] = stack, stack.enter_context(opened)
                return action(self._files[file][1])
        except Exception as error:  # Decoders raise all kinds.
            reason = (
                str(error).replace("--channel-axis=", "channel_axis=").replace("=none", "=None")
            )
            raise ValueError(f"cannot read {file}: {reason}") from error


def _uncopied(x: Any) -> Any:
    """A plain array as a tensor in the same memory, even if it is read-only."""
    if type(x) not in (np.ndarray, np.memmap) or not x.dtype.isnative or x.dtype.kind not in "uif":
        return x
    if x.itemsize > 8 or not x.flags.aligned or any(n < 0 or n % x.itemsize for n in x.strides):
        return x
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(x)
