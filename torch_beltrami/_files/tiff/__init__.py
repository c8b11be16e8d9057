"""TIFF, with any number of pages, and its conventions in microscopy and mapping."""

from .reading import opened
from .writing import write

NAMES = dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm"), "TIFF")

__all__ = ["NAMES", "opened", "write"]
