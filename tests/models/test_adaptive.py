"""What `AdaptiveBeltrami` measures around each sample."""

import math

import pytest
import torch

from torch_beltrami._grid import Grid
from torch_beltrami._models.surroundings import surroundings


@pytest.mark.parametrize("size", [(20_000,), (150, 150)])
@pytest.mark.parametrize("sigma", [0.005, 0.05, 0.5])
def test_the_noise_is_measured_as_its_logarithm_relative_to_the_printed_level(sigma, size):
    grid = Grid((1.0,) * len(size), None, (False,) * len(size))
    found = surroundings(0.34 + sigma * torch.randn(1, 3, *size), grid)
    noise, *others = found.flatten(2).mean(2)[0].tolist()
    # A mean of roots lies a little below the root of the mean.
    assert -0.2 < noise - math.log(sigma / 0.05) < 0
    assert max(map(abs, others)) < 0.15
