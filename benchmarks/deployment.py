"""The time of exported models in onnxruntime, beside that of the same models here."""

import tempfile
from collections.abc import Iterator
from functools import partial

import onnxruntime
import torch
from common import parser, race, table, timed

import torch_beltrami as tb


def rows() -> Iterator[list[object]]:
    u = 0.5 + 0.1 * torch.randn(1, 3, 255, 255)
    models = {"`BeltramiDiffusion(steps=1)`": tb.BeltramiDiffusion(steps=1)}
    models |= {"`blind_color`": tb.BeltramiNet.pretrained("blind_color")}
    for name, model in models.items():
        with tempfile.TemporaryDirectory() as folder:
            export = partial(
                torch.onnx.export, model.eval(), (u,), f"{folder}/model.onnx", verbose=False
            )
            seconds, session = (
                timed(export)[1],
                onnxruntime.InferenceSession(f"{folder}/model.onnx"),
            )
        run = partial(session.run, None, {session.get_inputs()[0].name: u.numpy()})
        error = abs(run()[0] - model(u).numpy()).max()
        ours, theirs = race({"ours": partial(model, u), "onnxruntime": run}, 12).values()
        yield [name, ours, theirs, f"{error:.0e}", f"{seconds:.0f}"]


parser(__doc__).parse_args()
torch.set_grad_enabled(False)
table(
    ["3×255×255", "Here, ms", "onnxruntime, ms", "Largest difference", "Export, s"], rows(), ".1f"
)
