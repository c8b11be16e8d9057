"""The picture of `fit --report`: the learning curve, and a validation crop."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from .._atomic import atomic_write
from .._restore.images import middle_plane
from .._training.result import FitResult

_BASELINES = {"gaussian": ("best Gaussian blur", ":"), "denoise": ("tb.denoise", "--")}


def write_report(result: FitResult, path: Path) -> None:
    figure = Figure((10, 7), layout="constrained")
    rows = figure.add_gridspec(2)
    upper, lower = (figure.add_subfigure(rows[i]) for i in range(2))
    loss, score = upper.subplots(1, 2)
    updates, losses, scores = zip(*result.history, strict=True)
    loss.plot(updates, losses, ".-")
    loss.set(xlabel="update", title="training loss")
    score.plot(updates, scores, ".-", label="the model")
    has_clean = result.targets == "clean images"
    score.set(xlabel="update", title="validation " + ("PSNR in dB" if has_clean else "error"))
    for name, (label, style) in _BASELINES.items() if has_clean else ():
        score.axhline(result.baselines[name], color="grey", linestyle=style, label=label)
    score.legend()

    # All share the target's range. Of other than three channels, the first is shown.
    planes = [middle_plane(x[0].float()) for x in result._sample]
    images = torch.stack([x if len(x) == 3 else x[:1].expand(3, -1, -1) for x in planes])
    low, high = images[-1].quantile(torch.tensor([0.001, 0.999]))
    images = ((images - low) / (high - low or 1)).clamp(0, 1).movedim(1, -1)
    titles = "noisy", "result", "clean" if has_clean else "target"
    for axis, image, title in zip(lower.subplots(1, 3), images, titles, strict=True):
        axis.imshow(image.numpy(), interpolation="nearest")
        axis.set_title(title)
        axis.set_axis_off()
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
