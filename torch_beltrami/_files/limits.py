"""How large a file may be."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_ORDINARY_PIXELS = 150_000_000  # Up to here, a file may be compressed by any ratio.
_LARGEST_RATIO = 2000  # Deflate cannot compress by more than 1032.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The bytes that the machine has, or its container if that has fewer."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


class Reading(NamedTuple):
    """The user's options for reading a file."""

    max_pixels: int | None = None
    """If given, it replaces the other limits."""
    channel_axis: int | str | None = "auto"
    """For .npy files, which do not say."""

    def check_size(self, pixels: int, path: Path) -> None:
        """Refuse a header that declares too many pixels, over all pages."""
        if self.max_pixels is not None:
            if pixels > self.max_pixels:
                raise ValueError(
                    f"it declares {pixels:,} pixels, above the limit of {self.max_pixels:,}; "
                    "raise the limit with --max-pixels"
                )
        elif pixels > max(_ORDINARY_PIXELS, _LARGEST_RATIO * (size := path.stat().st_size)):
            raise ValueError(
                f"it declares {pixels:,} pixels in only {size:,} bytes, so it is probably "
                "damaged; if it is not, allow that many with --max-pixels"
            )

    def check_memory(self, needed: int, what: str, remedy: str) -> None:
        if self.max_pixels is None and needed > (available := memory()):
            raise ValueError(
                f"{what} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
                f"{available / 1e9:,.1f}; {remedy}"
            )
