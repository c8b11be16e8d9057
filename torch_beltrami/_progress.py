"""Progress bars, which appear only where someone is watching."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")


def _is_watched() -> bool:
    """In a terminal or a notebook, but not in a log file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def bar(items: Iterable[T], shown: bool, **options: Any) -> "tqdm[T]":
    return tqdm(items, disable=not (shown and _is_watched()), **options)
