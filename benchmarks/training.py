"""Forward and backward of five steps on 8×3×128×128, and the memory that autograd keeps."""

from collections.abc import Callable

import torch
from common import parser, race, table
from torch import Tensor, nn

import torch_beltrami as tb

parser(__doc__).parse_args()
u, grad = torch.rand(8, 3, 128, 128, requires_grad=True), torch.rand(8, 3, 128, 128)


def update(layer: nn.Module) -> Callable[[], object]:
    return lambda: torch.autograd.grad(layer(u), [u, *layer.parameters()], grad)


def images_kept(layer: nn.Module) -> float:
    storages = {}

    def keep(x: Tensor) -> Tensor:
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        layer(u)
    return sum(storages.values()) / u.nbytes / 5


fused, plain = (tb.BeltramiDiffusion(lam=0.1, backend=name) for name in ("numba", "torch"))
layers = {"fused": fused, "torch": plain, "torch, compiled": torch.compile(plain, fullgraph=True)}
times = race({"forward": lambda: fused(u)} | {name: update(x) for name, x in layers.items()})
print(f"The fused forward alone takes {times['forward']:.2f} ms.")
table(
    ["Path", "Forward and backward, ms", "× fused", "× fused forward", "Images kept per step"],
    (
        [name, t := times[name], t / times["fused"], t / times["forward"], images_kept(layer)]
        for name, layer in layers.items()
    ),
)
