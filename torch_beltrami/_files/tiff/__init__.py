"""TIFF, with any number of pages, and its conventions in microscopy and mapping."""

from .reading import read
from .writing import write

NAMES = dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm"), "TIFF")

__all__ = ["NAMES", "read", "write"]
