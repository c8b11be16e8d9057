"""What each option adds to the time of a layer's five steps."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import torch
from common import parser, race, table
from torch import Tensor, nn

import torch_beltrami as tb

SHAPES = {(1, 3, 1024, 1024): 3, (32, 64, 56, 56): 8}


def forward(layer: nn.Module, u: Tensor, mask: Tensor | None) -> None:
    with torch.no_grad():
        layer(u, mask=mask)


def both(layer: nn.Module, u: Tensor, mask: Tensor | None) -> None:
    layer(u, mask=mask).backward(u.detach())


def rows() -> Iterator[list[object]]:
    kinds = tb.BeltramiDiffusion, tb.NonlinearDiffusion
    for kind, (shape, groups), run in product(kinds, SHAPES.items(), (forward, both)):
        u = torch.rand(shape, requires_grad=True)
        calls = {
            "plain": partial(run, kind(), u, None),
            "normalize": partial(run, kind(normalize=True), u, None),
            "groups": partial(run, kind(groups=groups), u, None),
            "mask": partial(run, kind(), u, u[:, :1] > 0.1),
            "periodic": partial(run, kind(periodic=(False, True)), u, None),
        }
        plain, *others = race(calls, 8).values()
        name = f"{'×'.join(map(str, shape))}, {groups} groups"
        yield [kind.__name__, name, run.__name__, plain, *(x / plain for x in others)]


parser(__doc__).parse_args()
names = [f"× `{x}`" for x in ("normalize", "groups", "mask", "periodic")]
table(["Layer", "Input", "Passes", "Plain, ms", *names], rows())
