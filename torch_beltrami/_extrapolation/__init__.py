"""Fixed points of any map of tensors, by vector extrapolation. Knows nothing of images."""

from .fixed_point import Options, fixed_point, solve
from .iterate import Solution

__all__ = ["Options", "Solution", "fixed_point", "solve"]
