"""The `color` network and `tb.denoise` on a megapixel, beside another checkout of this project."""

import os
import statistics
from pathlib import Path

from common import in_new_process, parser, table

TIMES = """
import statistics, sys
sys.path.insert(0, {folder!r})
import torch_beltrami as tb
torch.manual_seed(0)
torch.set_grad_enabled(False)
net, x = tb.BeltramiNet.pretrained("color"), 0.5 + 0.05 * torch.randn(3, 1024, 1024)
x = x.lerp(x.roll(1, -1), 0.5)  # Noise that is not white takes the longer way.
pixels = x.mul(255).byte().permute(1, 2, 0).contiguous().numpy()
for run in (lambda: net(x, 0.05), lambda: tb.denoise(pixels)):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    print(1e3 * statistics.median(times[1:]))
"""

options = parser(__doc__)
options.add_argument("other", type=Path, help="a checkout, such as one of the first release")
folders = [options.parse_args().other.resolve(), Path(__file__).resolve().parent.parent]
runs = [
    [in_new_process(TIMES.format(folder=str(x)), os.environ) for x in folders] for _ in range(3)
]
rows = []
for i, name in enumerate(("`color`", "`tb.denoise`, with no σ")):
    other, ours = (statistics.median(run[k][i] for run in runs) for k in (0, 1))
    rows.append([name, other, ours, ours / other])
table(["3×1024×1024", "The other, ms", "This, ms", "Ratio"], rows)
