"""A spacing that is a parameter."""

from functools import partial

import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import close, rand

LAYERS = [
    partial(tb.BeltramiDiffusion, 3.0, 0.1, steps=2),
    partial(tb.NonlinearDiffusion, 0.3, steps=2, presmooth=0.6),
    partial(tb.MONTE, 0.3, steps=2),
]
each_layer = pytest.mark.parametrize("make", LAYERS, ids=lambda make: make.func.__name__)


@pytest.mark.first_case
@each_layer
@pytest.mark.parametrize("start", [[1.0, 2.0], 1.5])
def test_it_gives_the_fixed_result_and_has_the_right_gradient(make, start):
    spacing, u = nn.Parameter(torch.tensor(start).double()), rand(1, 2, 5, 6)
    layer = make(spacing=spacing)
    assert dict(layer.named_parameters())["spacing"] is spacing
    close(layer(u), make(spacing=start)(u))
    assert torch.autograd.gradcheck(lambda _: layer(u), [spacing])


@each_layer
def test_it_is_stored_and_a_state_without_it_loads(make, tmp_path):
    layer, u = make(spacing=nn.Parameter(torch.tensor([1.0, 2.0]))), torch.rand(1, 5, 6)
    layer.load_state_dict(make(spacing=(1, 2)).state_dict())
    layer.spacing.data += 0.1
    tb.save(layer, tmp_path / "layer.pt")
    close((loaded := tb.load(tmp_path / "layer.pt"))(u), layer(u), 1e-6)
    assert isinstance(loaded.spacing, nn.Parameter)
    layer.reset_parameters()
    assert layer.spacing.tolist() == [1, 2]


def test_the_functions_pass_its_gradient_on():
    spacing, u = 1 + rand(2, grad=True), rand(1, 4, 5)
    for function in (partial(tb.functional.beltrami_step, dt=1.0), tb.functional.beltrami_area):
        assert torch.autograd.gradcheck(lambda h, f=function: f(u, beta=2.0, spacing=h), [spacing])


def test_parameters_in_a_sequence_are_not_frozen_in_silence():
    with pytest.warns(UserWarning, match="single tensor"):
        tb.BeltramiDiffusion(spacing=[nn.Parameter(torch.tensor(2.0)), 1.0])
