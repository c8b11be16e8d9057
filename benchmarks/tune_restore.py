"""Fit the constants of `tb.denoise` and `tb.deblur`: what a lower or a higher value of each gains.

A value should move only if that raises the mean and makes no picture much worse. The pictures are
those of `tricky.py`, with volumes, lines, sensor faults and blurs made from its photographs.
"""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import tricky
from common import load, parser, table
from harm import decibels
from scipy import ndimage

import torch_beltrami as tb

Task = tuple[Callable[[], np.ndarray], np.ndarray]
"""A call, and its right result."""
PACKAGE = "torch_beltrami._restore."
denoise = partial(tb.denoise, channel_axis=0, progress=False)


def tasks() -> Iterator[Task]:
    for _, clean, noisy in [*tricky.innocent(args.data), *tricky.spoiled(args.data)][:: args.every]:
        yield partial(denoise, noisy), clean
    rng, kernels = np.random.default_rng(3), np.load(args.data / "levin09.npz").values()
    photographs = (x[0, :, 90:186, 90:186].numpy() for x in load(args.data / "bsds400", "L")[::100])
    for i, (clean, kernel) in enumerate(zip(photographs, kernels, strict=False)):
        noise, hot = rng.normal(0, 0.04, clean.shape), rng.random(clean.shape) < 0.003
        faulty = clean + noise + hot + rng.normal(0, 0.03, (96, 1))
        yield partial(denoise, faulty, remove=("hot_pixels", "stripes")), clean
        yield partial(denoise, (clean + noise).reshape(1, 1, -1)), clean.reshape(1, 1, -1)
        volume = np.stack([clean[:, i * z : i * z + 48, :48] for z in range(12)], 1)
        yield partial(denoise, rng.normal(volume, 0.05), ndim=3), volume
        deblur = partial(tb.deblur, kernel=kernel, channel_axis=0, progress=False)
        blurred = ndimage.convolve(clean, kernel[None])
        spoiled = [blurred + noise / 4, blurred + noise / 4 + hot, (1.5 * blurred + noise / 8)]
        spoiled.append(ndimage.gaussian_filter(blurred, (0, 0.7, 0.7)) + noise / 8)
        yield partial(deblur, spoiled[i].clip(0, 1)), (clean * (1.5 if i == 2 else 1)).clip(0, 1)
        if i == 0:
            yield partial(deblur, rng.poisson(200 * blurred) / 200, noise="poisson"), clean


def traced(call: Callable[[], np.ndarray]) -> tuple[np.ndarray, set[tuple[str, str]]]:
    """The result, and the module and name of each global that the functions which ran may read."""
    read: set[tuple[str, str]] = set()

    def note(frame: Any, event: str, _: object) -> None:
        if event == "call" and (module := frame.f_globals.get("__name__", "")).startswith(PACKAGE):
            read.update((module, name) for name in frame.f_code.co_names)

    sys.setprofile(note)
    try:
        return call(), read
    finally:
        sys.setprofile(None)


def rows() -> Iterator[list[object]]:
    users: dict[tuple[str, str], list[tuple[Task, float]]] = {}
    for task in (every := list(tasks())):
        result, read = traced(task[0])
        for key in read:
            users.setdefault(key, []).append((task, decibels(result, task[1])))
    for (module, name), some in sorted(users.items()):
        value, label = vars(sys.modules[module]).get(name), f"{module[len(PACKAGE) :]}.{name}"
        # Whole numbers are sizes and counts, which were chosen and not fitted.
        numbers = np.atleast_1d(value).tolist() if isinstance(value, float | tuple) else []
        if (
            {type(x) for x in numbers} != {float}
            or name[0] != "_"
            or not re.search(args.only, label)
        ):
            continue
        cells: list[object] = [label, str(value), len(some)]
        for factor in args.factors:
            other = factor * value if isinstance(value, float) else [factor * x for x in numbers]
            with patch(f"{module}.{name}", other):
                try:
                    gains = [decibels(call(), clean) - score for (call, clean), score in some]
                except (RuntimeError, ValueError):  # Such as for a quantile above one.
                    gains = [np.nan]
            cells += [float(sum(gains)) / len(every), float(min(gains))]
        yield cells


options = parser(__doc__, data=True)
options.add_argument("--only", default="", help="a regular expression for the constants' names")
options.add_argument("--factors", type=float, nargs="+", default=[0.7, 1.4])
options.add_argument("--every", type=int, default=7, help="the stride through the pictures")
args = options.parse_args()
torch.set_grad_enabled(False)
warnings.simplefilter("ignore")
header = [f"×{factor}: {what}" for factor in args.factors for what in ("mean gain", "worst")]
table(["Constant", "Value", "Calls", *header], rows(), "+.2f")
