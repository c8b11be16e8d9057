"""What a call costs on the shapes of networks, beside the convolutions that it stands among."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import parser, race, table
from torch import Tensor, nn

import torch_beltrami as tb


def forward(module: nn.Module, u: Tensor) -> Callable[[], object]:
    return partial(torch.no_grad()(module), u)


def with_backward(module: nn.Module, u: Tensor, of_input: bool = True) -> Callable[[], object]:
    u, grad = u.detach().requires_grad_(of_input), torch.rand_like(module(u))
    return lambda: torch.autograd.grad(module(u), [u] * of_input + [*module.parameters()], grad)


def compare(
    name: str, ours: Callable[[], object], peer: str, theirs: Callable[[], object], repeats: int
) -> list[object]:
    times = race({"ours": ours, "theirs": theirs}, repeats)
    return [name, times["ours"], peer, times["ours"] / times["theirs"]]


def rows() -> Iterator[list[object]]:
    five, one, small = tb.BeltramiDiffusion(), tb.BeltramiDiffusion(steps=1), torch.rand(1, 3, 8, 8)
    conv = nn.Conv2d(3, 3, 3)
    for name, call in (("forward", forward), ("with backward", with_backward)):
        yield compare(
            f"Five steps on 3×8×8, {name}",
            call(five, small),
            "`Conv2d(3, 3, 3)`",
            call(conv, small),
            2000,
        )

    features = torch.rand(32, 64, 56, 56).contiguous(memory_format=torch.channels_last)
    depthwise = nn.Conv2d(64, 64, 7, padding=3, groups=64).to(memory_format=torch.channels_last)
    for name, call, repeats in (("forward", forward, 40), ("with backward", with_backward, 8)):
        ours, theirs = call(one, features), call(depthwise, features)
        yield compare(
            f"A step on 32×64×56×56, channels last, {name}", ours, "7×7 depthwise", theirs, repeats
        )

    image, line = torch.rand(1, 3, 1024, 1024), tb.BeltramiDiffusion(steps=1, ndim=1)
    for count in (1024, 64, 1):
        ours = forward(line, image.view(count, 3, -1))
        yield compare(
            f"A 1-D step on {count}×3×{1024**2 // count}",
            ours,
            "A 2-D step",
            forward(one, image),
            40,
        )
    for name, of_input in (("the parameters", False), ("the image too", True)):
        ours = with_backward(one, image, of_input)
        yield compare(
            f"A step on 3×1024² with gradients for {name}", ours, "Forward", forward(one, image), 40
        )


parser(__doc__).parse_args()
table(["Call", "ms", "Peer", "× peer"], rows())
