"""Compile the launches of some calls for the GPU target in the arguments, and run none.

For each launch it prints the kind of kernel.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))

import torch
from gpu_counts import build, passes
from triton.backends.compiler import GPUTarget

import torch_beltrami as tb
from torch_beltrami._kernels.triton.launch import dry_run

vendor, architecture, warp = sys.argv[1:]
target = GPUTarget(vendor, int(architecture) if vendor == "cuda" else architecture, int(warp))

image, volume = torch.zeros(2, 3, 20, 140), torch.zeros(1, 1, 1, 2, 1, dtype=torch.float64)
features = torch.empty(1, 20, 1500, 12).bfloat16().to(memory_format=torch.channels_last)
options = {"steps": 1, "backend": "triton"}
records = dry_run(lambda: tb.solve_tridiagonal(*[image] * 4, backend="triton"))
for layer, u in [
    (tb.BeltramiDiffusion(lam=0.1, fidelity=tb.Charbonnier(), **options), image),
    (tb.NonlinearDiffusion(presmooth=0.4, ndim=3, **options), volume),
    (tb.NonlinearDiffusion(presmooth=0.4, periodic=True, **options), image),
    (tb.MONTE(0.1, model="ccad", **options), image),
    (tb.NonlinearDiffusion(**options), features),
]:
    records += sum(passes(layer, u), [])
with torch.no_grad():
    upsample = tb.GuidedUpsample(steps=1, lam=0.1, backend="triton")
    records += dry_run(lambda: upsample(image[:, :2, :3, :9], image))
for record in records:
    assert build(record, target).asm["cubin" if vendor == "cuda" else "hsaco"]
    print(record.launch.kernel.__name__.strip("_").partition("_")[0])
