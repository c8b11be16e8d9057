"""The CPU kernels on 64-bit ARM: they compile for it, and its path gives the same results."""

import pytest
import torch

from tests.helpers import close, python

LAYERS = """
import sys, torch, torch_beltrami as tb
torch.manual_seed(0)
results, u = [], torch.rand(1, 3, 40, 50, requires_grad=True)
for layer in (tb.BeltramiDiffusion(lam=0.1), tb.NonlinearDiffusion(), tb.MONTE(0.1, steps=2)):
    out = layer(u)
    results += [out.detach(), *torch.autograd.grad(out.square().sum(), u)]
with torch.no_grad():
    features = torch.rand(2, 32, 7, 7)
    for x in (features, features.contiguous(memory_format=torch.channels_last)):
        results.append(tb.BeltramiDiffusion(normalize=True)(x))
    results.append(tb.BeltramiDiffusion()(torch.rand(40, 3, 7, 7)))
    results.append(tb.GuidedUpsample(steps=3)(u[..., ::8, ::8], u))
    results.append(tb.solve_tridiagonal(-u, 3 + u, -u, u))
torch.save(results, sys.argv[1])
"""
AS_ARM = """
import platform, llvmlite.binding as llvm, torch
from numba.core.codegen import CPUCodeLibrary
platform.machine = lambda: "aarch64"
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
triple = "aarch64-unknown-linux-gnu"
machine = llvm.Target.from_triple(triple).create_target_machine(opt=1)
finalise, listings = CPUCodeLibrary._finalize_final_module, []

def also_for_arm(library):
    module = llvm.parse_assembly(text := str(library._final_module))
    assert "llvm.x86" not in text
    module.triple, module.data_layout = triple, str(machine.target_data)
    listings.append(machine.emit_assembly(module))
    finalise(library)

CPUCodeLibrary._finalize_final_module = also_for_arm
"""


@pytest.mark.slow
@pytest.mark.full
def test_the_kernels_compile_for_arm_and_its_path_gives_the_same(tmp_path):
    """LLVM turns each kernel into ARM assembly. The same code also runs on this processor."""
    python("-c", LAYERS, tmp_path / "here.pt")
    vectors = "assert sum('fmla' in x and '.4s' in x for x in listings) > 5"
    python("-c", AS_ARM + LAYERS + vectors, tmp_path / "arm.pt", NUMBA_CACHE_DIR=str(tmp_path))
    close(torch.load(tmp_path / "arm.pt"), torch.load(tmp_path / "here.pt"), 1e-6)
