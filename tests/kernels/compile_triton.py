"""Run steps with every launch replaced by a compilation for the target in the arguments."""

import sys

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torch_beltrami as tb
from torch_beltrami._kernels.triton import launch

vendor, architecture, warp = sys.argv[1:]
target = GPUTarget(vendor, int(architecture) if vendor == "cuda" else architecture, int(warp))


def build(kernel, programs, args, named):
    named["INDEX"] = tl.int64 if args[0].dtype == torch.float64 else tl.int32
    options = {"num_warps": named.pop("num_warps", 4)}
    constants = {(kernel.arg_names.index(name),): value for name, value in named.items()}
    signature = dict.fromkeys(kernel.arg_names, "constexpr")
    for name, x in zip(kernel.arg_names, args, strict=False):
        if torch.is_tensor(x):
            signature[name] = f"*fp{8 * x.element_size()}"
        else:
            signature[name] = "fp32" if isinstance(x, float) else "i32" if abs(x) < 2**31 else "i64"
    compiled = triton.compile(ASTSource(kernel, signature, constants), target, options)
    assert compiled.asm["cubin" if vendor == "cuda" else "hsaco"]
    print(kernel.__name__.partition("_")[0])


launch._start, launch._interpreting = build, lambda: True
image, volume = torch.zeros(2, 3, 20, 140), torch.zeros(1, 1, 1, 2, 1, dtype=torch.float64)
options = {"steps": 1, "backend": "triton"}
for layer, u in [
    (tb.BeltramiDiffusion(lam=0.1, fidelity=tb.Charbonnier(), **options), image),
    (tb.NonlinearDiffusion(presmooth=0.4, ndim=3, **options), volume),
    (tb.MONTE(0.1, model="ccad", **options), image),
]:
    layer(u.requires_grad_()).sum().backward()
tb.solve_tridiagonal(*[image.detach()] * 4, backend="triton")
