"""Writing a file so that it is either whole or untouched."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_PARTIALS = "." + "[0-9a-f]" * 32 + ".partial"
_TIME_TO_LOCK = 2.0  # Seconds. An empty file this young may be about to be locked.


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb+") as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot rename an open file.
                file.close()
            partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise type(error)(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def _lock(file: BinaryIO) -> bool:
    """Whether no other process was using the file. Windows keeps an open file from deletion."""
    if sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def remove_abandoned(folder: Path) -> None:
    """Delete the unfinished files of killed processes. Those of living ones are locked."""
    for partial in folder.glob(_PARTIALS):
        with suppress(OSError):
            with partial.open("rb+") as file:
                state = os.fstat(file.fileno())
                young = not state.st_size and time.time() - state.st_mtime < _TIME_TO_LOCK
                abandoned = not young and _lock(file)
            if abandoned:
                partial.unlink()
