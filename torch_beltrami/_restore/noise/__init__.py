"""The estimators of noise: by a network (`maps`), from `patches`, and from `differences`."""

from .estimate import estimate_noise

__all__ = ["estimate_noise"]
