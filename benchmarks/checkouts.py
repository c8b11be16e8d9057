"""Layers, the `color` network and `tb.denoise`, beside another checkout of this project."""

import statistics
from pathlib import Path

from common import in_new_process, parser, table

CALLS = {
    "Beltrami, λ > 0": "step(x)",
    "With `Charbonnier`": "robust(x)",
    "With a 15×15 `Blur`": "blurred(x)",
    "Perona–Malik": "nonlinear(x)",
    "MONTE": "monte(x)",
    "Beltrami, 128³": "solid(volume)",
    "`color`": "net(x, 0.05)",
    "`tb.denoise`, with no σ": "tb.denoise(pixels, progress=False)",
}
TIMES = """
import functools, statistics, sys
sys.path.insert(0, {folder!r})
import torch_beltrami as tb
torch.manual_seed(0)
torch.set_grad_enabled(False)
beltrami = functools.partial(tb.BeltramiDiffusion, lam=0.1, steps=1)
step, robust, solid = beltrami(), beltrami(fidelity=tb.Charbonnier()), beltrami(ndim=3)
blurred, monte = beltrami(fidelity=tb.Blur(torch.rand(15, 15) / 112)), tb.MONTE(0.05, steps=1)
nonlinear = tb.NonlinearDiffusion(steps=1, diffusivity="perona_malik")
net, x = tb.BeltramiNet.pretrained("color"), 0.5 + 0.05 * torch.randn(3, 1024, 1024)
x = x.lerp(x.roll(1, -1), 0.5)  # Noise that is not white takes the longer way.
pixels, volume = x.mul(255).byte().permute(1, 2, 0).contiguous().numpy(), torch.rand(1, *[128] * 3)
for call in {calls!r}:
    times = []
    while len(times) < 4 or sum(times[1:]) < 0.5:
        start = time.perf_counter()
        eval(call)
        times.append(time.perf_counter() - start)
    print(1e3 * statistics.median(times[1:]))
"""

options = parser(__doc__)
options.add_argument("other", type=Path, help="a checkout, such as one of the first release")
options.add_argument("--runs", type=int, default=5, help="of each checkout")
args = options.parse_args()
folders = [args.other.resolve(), Path(__file__).resolve().parent.parent]
programs = [TIMES.format(folder=str(x), calls=list(CALLS.values())) for x in folders]
runs = [[in_new_process(program) for program in programs] for _ in range(args.runs)]
rows = []
for i, name in enumerate(CALLS):
    other, ours = (statistics.median(run[k][i] for run in runs) for k in (0, 1))
    rows.append([name, other, ours, ours / other])
table(["3×1024×1024", "The other, ms", "This, ms", "Ratio"], rows)
