"""Errors and warnings as the command words them."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


@contextmanager
def warnings_about(source: Path | str) -> Iterator[None]:
    """Name the file in a warning, rather than a line of this package."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        tqdm.write(f"torch-beltrami: {source}: warning: {message}", file=sys.stderr)


class _Once(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        self.setLevel(logging.CRITICAL)
        tqdm.write(f"torch-beltrami: {record.getMessage()}", file=sys.stderr)


@contextmanager
def note_on_compiling(shown: bool) -> Iterator[None]:
    """Say so when kernels compile, since the first file then takes much longer than the rest."""
    logger = logging.getLogger("torch_beltrami.compiling")
    handler, level = _Once(logging.INFO if shown else logging.CRITICAL), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
