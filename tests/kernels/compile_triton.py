"""Run steps with every launch replaced by a compilation for the target in the arguments."""

import importlib
import sys

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_beltrami.functional import beltrami_step

vendor, architecture, warp = sys.argv[1:]
target = GPUTarget(vendor, int(architecture) if vendor == "cuda" else architecture, int(warp))


def describe(value, path, constants):
    if isinstance(value, tuple):
        return tuple(describe(item, (*path, i), constants) for i, item in enumerate(value))
    if isinstance(value, torch.Tensor):
        return f"*fp{8 * value.element_size()}"
    if value == 1:  # As at a real launch.
        constants[path] = 1
        return "constexpr"
    return "i32"


def build(kernel, programs, *args, **named):
    named["INDEX"] = tl.int64 if args[0].dtype == torch.float64 else tl.int32
    constants = {(kernel.arg_names.index(name),): value for name, value in named.items()}
    signature = {
        name: "constexpr" if name in named else describe(args[i], (i,), constants)
        for i, name in enumerate(kernel.arg_names)
    }
    compiled = triton.compile(ASTSource(kernel, signature, constants), target=target)
    assert compiled.asm["cubin" if vendor == "cuda" else "hsaco"]
    print(kernel.__name__)


for module in ("fused", "tridiagonal"):
    importlib.import_module(f"torch_beltrami._kernels.triton.{module}").launch = build

for scheme, stencil, dtype, shape, lam in [
    ("douglas", "one_sided", torch.float32, (2, 3, 300, 1100), 0.1),
    ("lod", "central", torch.float32, (2, 3, 300, 1100), 0.0),
    ("aos", "one_sided", torch.float64, (1, 1, 1, 9), 0.1),
    ("explicit", "central", torch.float32, (1, 1, 1, 1), 0.1),
]:
    u = torch.zeros(shape, dtype=dtype, requires_grad=True)
    options = {"scheme": scheme, "stencil": stencil, "guide": u if lam == 0 else None}
    beltrami_step(u, beta=1.0, lam=lam, dt=1.0, backend="triton", **options).sum().backward()
