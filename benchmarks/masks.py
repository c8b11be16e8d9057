"""The coarse segmentations that `refine.py` scores and `tune_refine.py` fits to."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import load
from torch import Tensor
from torch.nn import functional as F

CAMVID = {"dino": (350, 476), "resnet": (352, 480)}
CAMVID_CLASSES = 11
HEART_SPACING = (10.0, 1.5, 1.5)  # About that of ACDC, in mm.


class Scene(NamedTuple):
    given: Tensor
    """Logits (1, K, *spatial), or labels (1, *spatial)."""
    image: Tensor
    truth: Tensor


def photographs(data: Path, name: str, backbone: str, mode: str = "bilinear") -> list[Scene]:
    """With a probe's logits, or with "nearest-exact" the largest class of each of its cells."""
    stems = sorted(path.stem for path in (data / name / "rgb").iterdir())
    height, width = CAMVID[backbone] if name == "camvid26" else (None, None)
    coarse, scenes = np.load(data / "logits.npz"), []
    pairs = zip(load(data / name / "rgb"), load(data / name / "labels", "L"), strict=True)
    for stem, pair in zip(stems, pairs, strict=True):
        image, truth = (x[..., :height, :width].contiguous() for x in pair)
        logits = torch.tensor(coarse[f"{name}_{backbone}_{stem}"], dtype=torch.float32)[None]
        logits = F.interpolate(logits, image.shape[2:], mode=mode)
        given = logits if mode == "bilinear" else logits.argmax(1)
        scenes.append(Scene(given, image, truth[:, 0].mul(255).round().long()))
    return scenes


def hearts(data: Path, given: str = "label") -> list[Scene]:
    """ACDC's volumes with their "scribble", or with their "label" in cells of 8×8 pixels."""
    arrays, scenes = dict(np.load(data / "acdc20.npz")), []
    for number in np.unique(arrays["volume"]):
        image, truth, labels = (
            torch.tensor(arrays[name][arrays["volume"] == number]).long()
            for name in ("image", "label", given)
        )
        if given == "label":
            cells = F.avg_pool2d(F.one_hot(labels, 4).movedim(-1, 1).float(), 8)
            labels = F.interpolate(cells, scale_factor=8).argmax(1)
        scenes.append(Scene(labels[None], image[None, None] / 255, truth[None]))
    return scenes


def overlaps(found: Tensor, truth: Tensor, classes: int) -> Tensor:
    """Each class's intersection and union, where the truth is one of the classes."""
    counts = torch.bincount((classes * truth + found)[truth < classes], minlength=classes**2)
    right = (confusion := counts.view(classes, classes)).diag()
    return torch.stack([right, confusion.sum(0) + confusion.sum(1) - right])


def object_iou(found: Iterable[Tensor], scenes: list[Scene]) -> Tensor:
    """In per cent, for each picture."""
    both = torch.stack([overlaps(x, s.truth, 2)[:, 1] for x, s in zip(found, scenes, strict=True)])
    return 100 * both[:, 0] / both[:, 1]


def mean_iou(found: Iterable[Tensor], scenes: list[Scene]) -> Tensor:
    """In per cent, from one confusion matrix for all scenes."""
    parts = [overlaps(x, s.truth, CAMVID_CLASSES) for x, s in zip(found, scenes, strict=True)]
    return 100 * torch.div(*sum(parts)).mean()


def dice(found: Iterable[Tensor], scenes: list[Scene]) -> Tensor:
    """In per cent, for each volume: the mean over the three structures."""
    both = torch.stack([overlaps(x, s.truth, 4)[:, 1:] for x, s in zip(found, scenes, strict=True)])
    return 200 * (both[:, 0] / both.sum(1)).mean(1)
