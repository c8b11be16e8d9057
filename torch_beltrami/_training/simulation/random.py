"""Random numbers and random tensors from one seed."""

import math

import numpy as np
import torch
from torch import Tensor


class Random:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._generator = torch.Generator().manual_seed(int(rng.integers(2**62)))

    def chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def integer(self, stop: int) -> int:
        return int(self._rng.integers(stop))

    def uniform(self, low: float, high: float) -> float:
        return float(self._rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32)

    def poisson(self, mean: Tensor) -> Tensor:
        return torch.poisson(mean, self._generator)
