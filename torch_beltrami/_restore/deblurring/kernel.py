"""Checking a kernel that a user has measured or made."""

import torch
from torch import Tensor

from ... import _checks

_WRAPPED = 0.3  # A flat kernel gives a ratio of one, and a line or ring along the rim 0.5 or more.


def normalised(kernel: object) -> Tensor:
    """With two or three axes, in float32 on the CPU, summing to one."""
    taps = _checks.blur_kernel(kernel).detach().cpu().double()
    if taps.ndim == 1:
        raise ValueError(
            f"kernel must have 2 axes, or 3 for a volume, got shape {tuple(taps.shape)}; pass "
            "kernel[None] for a blur along the rows"
        )
    if (floor := _offset(taps.squeeze())) is not None:
        _checks.warn(
            f"the kernel rests on a background of about {floor:.4g}, which makes up "
            f"{floor * taps.numel() / taps.sum():.0%} of its sum and is taken for blur. If that is "
            "the camera's offset, subtract it from the kernel first"
        )
    if _is_wrapped(taps):
        _checks.warn(
            "the kernel's weight lies in its corners, as after an FFT, but it is taken as centred "
            "on index size // 2; centre it with numpy.fft.fftshift first"
        )
    for axis in range(taps.ndim):  # A rim of zeros does nothing, and may be wider than the image.
        while taps.shape[axis] > 2 and not (
            taps.select(axis, 0).any() or taps.select(axis, -1).any()
        ):
            taps = taps.narrow(axis, 1, taps.shape[axis] - 2)
    return (taps / taps.sum()).float()


def _is_wrapped(taps: Tensor) -> bool:
    """Whether it would be far more compact with its first sample moved to the centre."""

    def spread(x: Tensor) -> Tensor:
        grids = torch.meshgrid(
            *(torch.arange(n, device="cpu") - n // 2 for n in x.shape), indexing="ij"
        )
        return sum((grid.square() * x for grid in grids), 0 * x).sum()

    weights = taps.square()
    wraps = any(n > 2 and taps.select(axis, -1).any() for axis, n in enumerate(taps.shape))
    compact = spread(torch.fft.fftshift(weights)) < _WRAPPED * spread(weights)
    return wraps and int(taps.count_nonzero()) > 2 and bool(compact)


def _offset(taps: Tensor) -> float | None:
    """The level at the rim, if the kernel has stopped falling there, well below its peak."""
    long = [axis for axis, n in enumerate(taps.shape) if n >= 7]
    if not long:
        return None
    rims = [
        torch.cat([taps.select(axis, i).flatten() for axis in long for i in (depth, -1 - depth)])
        .median()
        .item()
        for depth in (0, 1)
    ]
    floor = rims[0]
    level = abs(rims[1] - floor) < 0.08 * floor and floor < 0.9 * taps.max()
    return floor if level and floor * taps.numel() > 0.05 * taps.sum() else None
