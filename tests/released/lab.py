"""Runs on a lab's files, whose checkpoints commit 7e1bb76 wrote after two updates."""

import warnings

import numpy as np
import tifffile
from PIL import Image

import torch_beltrami as tb

_Y, _X = np.mgrid[:20, :24]


def _scene(i, noise):
    clean = 128 + 60 * np.sin(0.3 * _X + i) * np.cos(0.2 * _Y * (1 + i % 3))
    return (clean + noise * np.sin(1e3 * (_X * _Y + _X + i))).astype(np.uint8)


def _hyperstack(path, i, noise):
    planes = np.stack([_scene(2 * i + c, noise) for c in range(2)])
    tifffile.imwrite(path.with_suffix(".tif"), planes, imagej=True, metadata={"axes": "CYX"})


def _transparent(path, i, noise):
    alpha = np.uint8(255) * (_X > 4)
    Image.fromarray(np.dstack([_scene(i, noise), alpha])).save(path.with_suffix(".png"))


def _sliver(path, i, noise):
    Image.fromarray(_scene(i, noise)[: 3 if i == 2 else None]).save(path.with_suffix(".png"))


WRITERS = {"hyperstack": _hyperstack, "transparent": _transparent, "sliver": _sliver}


def run(name, folder, steps):
    for role, noise in ("clean", 0), ("noisy", 30):
        (folder / role).mkdir(exist_ok=True)
        for i in range(5):
            WRITERS[name](folder / role / str(i), i, noise)
    layer, options = tb.BeltramiDiffusion(10.0, 0.1, steps=2), {"batch_size": 2, "steps": steps}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tb.fit(layer, folder / "clean", folder / "noisy", checkpoint=folder / "run", **options)
    return layer.state_dict()
