"""The kernels whose vectors run across the channels or the batch give what the definition gives."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, rand, sampled

SHAPES = [
    (3, 17, 3, 5),
    (2, 40, 9, 1),
    (2, 16, 1, 9),
    (2, 33, 37, 35),
    (8, 128, 14, 14),
    (1, 16, 2, 3),
]


@pytest.mark.parametrize("order", [torch.contiguous_format, torch.channels_last], ids=str)
@pytest.mark.parametrize("shape", sampled(SHAPES, SHAPES[0]), ids=str)
def test_small_maps_in_either_order(shape, order, threads):
    threads(2)
    u, observed = (rand(*shape).contiguous(memory_format=order) for _ in range(2))
    maps = {name: 0.5 + rand(shape[0], 1, *shape[2:]) for name in ("beta", "lam", "dt")}
    layers = [
        tb.BeltramiDiffusion(steps=2, normalize=True, spacing=(1, 2), backend=name).double()
        for name in ("numba", "torch")
    ]
    for given in ({}, {"observed": observed, **maps}, {"mask": maps["dt"] > 0.7}):
        close(*(layer(u, **given) for layer in layers))


TINY = [(37, 3, 7, 7), (16, 1, 1, 9), (50, 15, 5, 1), (1000, 2, 14, 24), (17, 2, 2, 2)]


@pytest.mark.parametrize("stencil", ["one_sided", "central"])
@pytest.mark.parametrize("shape", sampled(TINY, TINY[0]), ids=str)
def test_a_large_batch_of_tiny_images(shape, stencil, threads):
    threads(2)
    u, observed = rand(*shape), rand(*shape)
    values = {name: 0.5 + rand(shape[0], 1, 1, 1) for name in ("beta", "lam", "dt")}
    layers = [
        tb.BeltramiDiffusion(steps=2, stencil=stencil, spacing=(1, 2), backend=name).double()
        for name in ("numba", "torch")
    ]
    for given in ({}, {"observed": observed, **values}):
        close(*(layer(u, **given) for layer in layers))
    u[3] = torch.nan  # The images beside it in a vector must not notice.
    assert layers[0](u).flatten(1).isnan().any(1).nonzero().tolist() == [[3]]
