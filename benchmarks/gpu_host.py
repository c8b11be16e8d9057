"""What the GPU kernels cost the host, beside another checkout. It needs no GPU: see gpu_stub.py."""

import statistics
from pathlib import Path

from common import in_new_process, parser, table

PROGRAM = """
import pathlib, statistics, sys, tempfile
sys.path[:0] = {folders!r}
import gpu_stub, torch._dynamo, torch_beltrami as tb
folder = tempfile.TemporaryDirectory()
gpu_stub.install(pathlib.Path(folder.name))

def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start

u = torch.empty({shape}, requires_grad=True)
layer, results = tb.BeltramiDiffusion(ndim=u.ndim - 2, backend="triton"), []
print(seconds(lambda: results.append(layer(u))), seconds(lambda: results[0].backward(u.detach())))
u = torch.empty(1, u.shape[1], *[8] * layer.ndim)  # Memory on the CPU would cost time of its own.
with torch.no_grad():
    print(1e6 * statistics.median(seconds(lambda: layer(u)) for _ in range(5000)))
"""
SHAPES = [(1, 3, 1024, 1024), (32, 64, 56, 56), (1, 1, 128, 128, 128)]
FIGURES = ["First call, s", "First backward pass, s", "Five steps, µs"]

options = parser(__doc__)
options.add_argument("other", type=Path, help="a checkout, such as one of an earlier release")
options.add_argument("--runs", type=int, default=3, help="of each checkout")
args, here = options.parse_args(), Path(__file__).resolve().parent


def rows(shape: tuple[int, ...]) -> list[list[object]]:
    checkouts = args.other.resolve(), here.parent
    programs = [PROGRAM.format(folders=[str(x), str(here)], shape=shape) for x in checkouts]
    runs = [[in_new_process(program) for program in programs] for _ in range(args.runs)]
    medians = [[statistics.median(run[k][i] for run in runs) for k in (0, 1)] for i in range(3)]
    return [[shape, x, a, b, b / a] for x, (a, b) in zip(FIGURES, medians, strict=True)]


table(["Shape", "Figure", "The other", "This", "Ratio"], (x for s in SHAPES for x in rows(s)))
