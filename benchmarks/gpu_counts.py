"""The work that a step gives a GPU, counted from its compiled kernels. It needs no GPU."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np
import ptx
import torch
import triton
from common import parser, table
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torch_beltrami as tb
from torch_beltrami._kernels.triton.launch import Record, dry_run

A100 = GPUTarget("cuda", 80, 32)
SHAPES = ["1x3x1024x1024", "1x3x2160x3840", "8x3x256x256", "32x64x56x56", "32x256x14x14"]
SHAPES += ["1x1x128x128x128"]
_POINTERS = {torch.float64: "*fp64", torch.float32: "*fp32", torch.float16: "*fp16"}
_POINTERS |= {torch.bfloat16: "*bf16", torch.bool: "*u1"}
APART = 1 << 40  # Each tensor gets an address range of its own, of this many bytes.


class Count(NamedTuple):
    instructions: float
    """For each sample of the input."""
    fetched: float
    """In multiples of the input's size, as is `traffic`."""
    traffic: float
    """The sizes of the launch's tensors, with each counted once."""
    warps: int
    registers: int
    spilt: int


def build(record: Record, target: GPUTarget = A100) -> Any:
    launch, tensors = record
    kinds = [_POINTERS[x.dtype] for x in tensors]
    kinds += ["fp32" if isinstance(x, float) else "i64" for x in launch.fixed[:-1]]
    signature = dict(zip(launch.kernel.arg_names, [*kinds, "constexpr"], strict=True))
    source = ASTSource(launch.kernel, signature, {(len(kinds),): launch.fixed[-1]})
    return triton.compile(source, target, launch.options(target.backend, target.warp_size))


@cache
def _resources(cubin: bytes) -> tuple[int, ...]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        text = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT)
    return tuple(map(int, re.findall(r"REG:(\d+) STACK:(\d+)", text)[0]))


def trace(record: Record, program: int) -> ptx.Work:
    """It raises if the program leaves its tensors."""
    launch, tensors = record
    parameters = [APART * (1 + i) for i in range(len(tensors))]
    parameters += [x if isinstance(x, int) else 0 for x in launch.fixed[:-1]]
    work = ptx.trace(build(record).asm["ptx"], [*parameters, 0, 0], program, launch.form.threads)
    owners, offsets = divmod(work.touched * ptx.SECTOR, APART)
    if not (offsets < np.array([0] + [x.nbytes for x in tensors])[owners]).all():
        raise IndexError(f"program {program} of {launch.kernel.__name__} leaves its tensors")
    return work


def count(record: Record, u: Tensor) -> Count:
    """The middle program stands for all. The first and the last are traced for their addresses."""
    (launch, tensors), compiled = record, build(record)
    *_, work = (trace(record, x) for x in (0, launch.programs - 1, launch.programs // 2))
    instructions, fetched = (launch.programs * x for x in work[:2])
    traffic = sum({id(x): x.nbytes for x in tensors}.values())
    warps = launch.programs * launch.form.threads // ptx.WARP
    shares = instructions / u.numel(), fetched / u.nbytes, traffic / u.nbytes
    return Count(*shares, warps, *_resources(compiled.asm["cubin"]))


def total(counts: Sequence[Count]) -> Count:
    """Of several launches: the sums, the fewest warps, and the most registers and spilt bytes."""
    rules = sum, sum, sum, min, max, max
    return Count(*(rule(x) for rule, x in zip(rules, zip(*counts, strict=True), strict=True)))


def passes(layer: Callable[..., Tensor], u: Tensor, *rest: Tensor) -> list[list[Record]]:
    """The launches of a layer's forward pass, and those of its backward pass."""
    results: list[Tensor] = []
    forward = dry_run(lambda: results.append(layer(u.requires_grad_(), *rest)))
    return [forward, dry_run(lambda: results[0].backward(torch.empty_like(u)))]


def launches(name: str, u: Tensor) -> list[list[Record]]:
    options: dict[str, Any] = {"ndim": u.ndim - 2, "backend": "triton"}
    if name == "propagate":
        guide = u.new_empty(len(u), 3, *u.shape[2:])
        return passes(tb.Propagate(**options), u, u[:, :1] > 0, guide)
    if name == "perona_malik":
        return passes(tb.NonlinearDiffusion(steps=1, diffusivity=name, **options), u)
    return passes(tb.BeltramiDiffusion(steps=1, **options), u)


def rows(args: Any) -> Iterator[list[object]]:
    for shape in args.shapes:
        u = torch.empty(*map(int, shape.split("x")), dtype=getattr(torch, args.dtype))
        if args.channels_last:
            u = u.movedim(1, -1).contiguous().movedim(-1, 1)
        for name, records in zip(("forward", "backward"), launches(args.layer, u), strict=True):
            counts = [count(record, u) for record in records]
            yield [shape, name, len(counts), *total(counts)]
            for (launch, _), found in zip(records, counts, strict=True) if args.each else ():
                yield ["", f"{launch.kernel.__name__[:5]} {launch.form[:8]}", "", *found]
            if args.forward:
                break


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("shapes", nargs="*", default=SHAPES, help="such as 1x3x512x512")
    layers = "beltrami", "perona_malik", "propagate"
    options.add_argument("--layer", choices=layers, default="beltrami")
    options.add_argument("--dtype", default="float32")
    options.add_argument("--channels-last", action="store_true")
    options.add_argument("--forward", action="store_true", help="leave out the backward pass")
    options.add_argument("--each", action="store_true", help="add a row for each launch")
    header = [f"Triton {triton.__version__}", "Pass", "Launches", "Instructions", "Fetched"]
    header += ["Traffic", "Fewest warps", "Most registers", "Bytes spilt"]
    table(header, rows(options.parse_args()), ".1f")
