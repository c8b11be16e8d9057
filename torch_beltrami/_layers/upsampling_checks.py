"""Warnings for arguments of the upsampling layers that are valid, but probably a mistake."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._kernels.pytorch import modes


def warn_of_shapes(name: str, coarse: torch.Size, guide: str, guide_shape: torch.Size) -> None:
    """Both shapes are (C, *spatial)."""
    if torch.compiler.is_compiling() or not all(type(n) is int for n in (*coarse, *guide_shape)):
        return
    fine = guide_shape[1:]

    def distortion(size: torch.Size) -> float:
        ratios = [math.log(n / m) for m, n in zip(size, fine, strict=True)]
        return max(ratios) - min(ratios)

    telling = 0.2 if coarse[0] > 6 else 1.5  # A few channels may equal a height by chance.
    if fine[-1] in (1, 3, 4) and min(guide_shape[:-1]) > 16 and coarse[-1] >= fine[-1]:
        _checks.warn(
            f"the {guide} seems to have its channels last: it is taken as {guide_shape[0]} "
            f"channels of {tuple(fine)} samples; use .movedim(-1, 1)"
        )
    elif coarse[0] > 3 and distortion(coarse[:-1]) < 0.08 and distortion(coarse[1:]) > telling:
        _checks.warn(
            f"{name} seems to have its channels last: it is taken as {coarse[0]} channels of "
            f"{tuple(coarse[1:])} cells, for a {guide} of {tuple(fine)}; use {name}.movedim(-1, 1)"
        )
    elif all(m > n for m, n in zip(coarse[1:], fine, strict=True)):
        _checks.warn(
            f"the {guide}, with {tuple(fine)} samples, is smaller than the {tuple(coarse[1:])} "
            f"cells that it should enlarge. Are they swapped? The order is ({name}, {guide})"
        )


def warn_of_soft(confidence: Tensor) -> bool:
    """Warn if only its zeros will count, although it has shades. Says whether it could be read."""
    if not confidence.is_floating_point() or not modes.is_eager([confidence]):
        return False
    if modes.is_capturing(confidence):
        return False
    values = confidence.detach()
    if values.numel() and ((values > 0) & (values < values.max())).any():
        _checks.warn(
            "without lam, the mean of every cell whose confidence is above zero is kept exactly, "
            "so a soft confidence is ignored; pass lam=0.03, say, or a boolean confidence"
        )
    return True
