"""Models exported to ONNX with a free height and width, in onnxruntime and here."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import onnxruntime
import torch
from common import parser, race, table, timed

import torch_beltrami as tb


def rows() -> Iterator[list[object]]:
    u, example = 0.5 + 0.1 * torch.randn(1, 3, 512, 512), torch.rand(1, 3, 64, 80)
    free = ({2: torch.export.Dim("height"), 3: torch.export.Dim("width")},)
    models = {"`BeltramiDiffusion(steps=1)`": tb.BeltramiDiffusion(steps=1)}
    models |= {"`blind_color`": tb.BeltramiNet.pretrained("blind_color")}
    for name, model in models.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.onnx"
            export = partial(torch.onnx.export, dynamic_shapes=free, verbose=False)
            seconds = timed(partial(export, model.eval(), (example,), path))[1]
            session = onnxruntime.InferenceSession(path)
            megabytes = sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e6
        run = partial(session.run, None, {session.get_inputs()[0].name: u.numpy()})
        odd = u[..., :203, :157].contiguous()
        error = abs(
            session.run(None, {session.get_inputs()[0].name: odd.numpy()})[0] - model(odd).numpy()
        ).max()
        ours, theirs = race({"ours": partial(model, u), "onnxruntime": run}, 12).values()
        yield [name, ours, theirs, f"{error:.0e}", f"{seconds:.0f}", megabytes]


parser(__doc__).parse_args()
torch.set_grad_enabled(False)
table(
    ["3×512×512", "Here, ms", "onnxruntime, ms", "Difference at 203×157", "Export, s", "MB"],
    rows(),
    ".1f",
)
