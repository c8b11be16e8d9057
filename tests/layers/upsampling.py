import math

import torch
from hypothesis import strategies as st
from skimage import data

import torch_beltrami as tb
from tests.helpers import rand

PICTURE = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None, :, :256:2, 128:384:2] / 255

sizes = st.lists(st.tuples(st.integers(1, 4), st.integers(0, 7)), min_size=1, max_size=3)


def membership(coarse, fine):
    """(cells, samples): one where the cell holds the sample's centre."""
    result = torch.ones(1, 1, dtype=torch.float64)
    for m, n in zip(coarse, fine, strict=True):
        cell = torch.tensor([math.floor((2 * i + 1) * m / (2 * n)) for i in range(n)])
        result = torch.kron(result, (cell == torch.arange(m)[:, None]).double())
    return result


def means(x, coarse):
    member = membership(coarse, x.shape[2:])
    return (x.flatten(2) @ member.T / member.sum(1)).unflatten(2, coarse)


def problem(size, channels=2, **options):
    coarse, fine = [m for m, _ in size], [m + more for m, more in size]
    layer = tb.GuidedUpsample(ndim=len(size), **options).double()
    return layer, rand(2, channels, *coarse), rand(2, 3, *fine)
