"""Compile the launches of some calls for the GPU target in the arguments, and run none.

For each launch it prints the kind of kernel, and how many of its products have only 32 bits.
"""

import re
import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torch_beltrami as tb
from torch_beltrami._kernels.triton import launch

vendor, architecture, warp, *more = sys.argv[1:]
target = GPUTarget(vendor, int(architecture) if vendor == "cuda" else architecture, int(warp))


def build(kernel, programs, args, named):
    named = dict(named)
    options = {"num_warps": named.pop("num_warps", 4)}
    constants = {(kernel.arg_names.index(name),): value for name, value in named.items()}
    signature = dict.fromkeys(kernel.arg_names, "constexpr")
    for parameter, x in zip(kernel.params, args, strict=False):
        if torch.is_tensor(x):
            kind = f"*fp{8 * x.element_size()}"
        else:
            kind = "fp32" if isinstance(x, float) else "i32" if abs(x) < 2**31 else "i64"
        signature[parameter.name] = parameter.annotation_type or kind
    compiled = triton.compile(ASTSource(kernel, signature, constants), target, options)
    assert compiled.asm["cubin" if vendor == "cuda" else "hsaco"]
    products = re.findall(r"arith\.muli .*?: \S*?i(\d+)", compiled.asm["ttir"])
    assert products
    print(kernel.__name__.partition("_")[0], products.count("32"))


launch._start, launch.is_interpreted = build, lambda: True
image, volume = torch.zeros(2, 3, 20, 140), torch.zeros(1, 1, 1, 2, 1, dtype=torch.float64)
options = {"steps": 1, "backend": "triton"}
if more == ["few"]:
    tb.NonlinearDiffusion(ndim=1, **options)(image[0])
else:
    for layer, u in [
        (tb.BeltramiDiffusion(lam=0.1, fidelity=tb.Charbonnier(), **options), image),
        (tb.NonlinearDiffusion(presmooth=0.4, ndim=3, **options), volume),
        (tb.MONTE(0.1, model="ccad", **options), image),
    ]:
        layer(u.requires_grad_()).sum().backward()
tb.solve_tridiagonal(*[image.detach()] * 4, backend="triton")
