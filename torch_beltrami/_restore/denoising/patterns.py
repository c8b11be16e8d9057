"""A check on a denoiser's change: noise does not repeat, so what repeats must stay.

A fine lattice with hard edges has so many aliased harmonics that it can pass for white noise.
But a copy of the image, moved by a period, is a second noisy view of the same scene. As in
Noise2Noise, it shows which share of the change was an improvement.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

_WINDOW, _FARTHEST = 48, 16  # Periods up to the second are looked for, in squares of the first.
_NEAREST = 4  # Over shorter distances, noise itself can be correlated.
_BEYOND_CHANCE = 5.3  # Over the root of the effective sample count; an autocorrelation of 0.2.
_CANDIDATES = 3  # Shifts that are tried, since one that merely fits well may be no period.
_MISMATCH = 4.0  # Times the median. Larger differences from the copy are aliasing, not noise.


def spare(image: Tensor, result: Tensor) -> Tensor:
    """`result`, with less of its change wherever that takes a pattern from (1, C, H, W) `image`."""
    if min(image.shape[2:]) < _WINDOW // 2:
        return result
    change = result - image
    # The channel that changed most stands for all.
    busiest = change[..., ::3, ::3].abs().sum((0, 2, 3)).argmax()[None]
    windows = _windows(change)
    detail = _fine_detail(windows.index_select(2, busiest).flatten(0, 2))
    repeats, squares = _autocorrelation(detail)[0].amax(1), detail.square().flatten(1)
    root_of_count = squares.sum(1) / squares.norm(dim=1)  # Fewer samples count if a few are large.
    suspects = (repeats * root_of_count > _BEYOND_CHANCE).nonzero()[:, 0]
    if not len(suspects):
        return result
    originals, changes = _windows(image).flatten(0, 1), windows.flatten(0, 1)
    scenes, shares = originals[suspects, busiest], torch.ones_like(repeats)
    likeness, shifts = _autocorrelation(scenes - scenes.mean((1, 2), True))
    periods = shifts[likeness.topk(_CANDIDATES).indices].tolist()
    for i, candidates in zip(suspects.tolist(), periods, strict=True):
        shares[i] = min(_useful_share(originals[i], changes[i], shift) for shift in candidates)
    # Between windows, those that changed more have more say.
    weights = changes.square().mean((1, 2, 3))
    pairs = torch.stack([weights * (1 - shares), weights]).view(1, 2, *windows.shape[:2])
    undone, weights = F.interpolate(pairs, image.shape[2:], mode="bilinear").unbind(1)
    return result - (undone / weights).nan_to_num() * change


def _windows(x: Tensor) -> Tensor:
    """(rows, columns, C, h, w): evenly spread windows, as many as fit side by side or one more."""
    x = x[0]
    for axis, n in enumerate(x.shape[1:], 1):
        count, side = max(round(n / _WINDOW), 1), min(n, _WINDOW)
        x = x.unfold(axis, side, max((n - side) // max(count - 1, 1), 1)).narrow(axis, 0, count)
    return x.permute(1, 2, 0, 3, 4)


def _fine_detail(x: Tensor) -> Tensor:
    """The Laplacian, which leaves out blotches of noise, clipped against hot pixels."""
    x = x.diff(2, 1)[:, :, 1:-1] + x.diff(2, 2)[:, 1:-1]
    limit = _MISMATCH * x.abs().mean((1, 2), True)
    return x.clamp(-limit, limit)


def _autocorrelation(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of each of (count, h, w), as (count, shifts); and those shifts, as (shifts, 2)."""
    size, reach = [_WINDOW + _FARTHEST] * 2, min(_FARTHEST, min(x.shape[1:]) // 3 + 1)
    spectrum = torch.fft.rfft2(x, size)
    sums = torch.fft.irfft2(spectrum * spectrum.conj(), size)
    steps = torch.arange(-reach, reach + 1, device=x.device)
    aside = torch.cat([steps[: reach + 1 - _NEAREST], steps[reach + _NEAREST :]])
    lower, higher = steps[reach : reach + _NEAREST], steps[reach + _NEAREST :]
    shifts = torch.cat([torch.cartesian_prod(lower, aside), torch.cartesian_prod(higher, steps)])
    down, across = shifts.T
    overlap = (1 - down / x.shape[1]) * (1 - across.abs() / x.shape[2])
    return (sums[:, down, across] / sums[:, :1, 0] / overlap).nan_to_num(), shifts


def _useful_share(image: Tensor, change: Tensor, shift: list[int]) -> Tensor:
    """The factor on `change` that brings (C, h, w) `image` closest to its moved copy."""
    here, there = (
        (
            slice(None),
            *(slice(max(s, 0), n + min(s, 0)) for s, n in zip(by, image.shape[1:], strict=True)),
        )
        for by in (shift, [-s for s in shift])
    )
    towards = image[there] - image[here]
    # Padding and smooth parts of the window, where little changed, say nothing of the noise.
    changed = change[here].abs() >= change[here].abs().mean()
    noisy = towards.abs() < _MISMATCH * towards[changed].abs().median()
    # Each of the two views is the other's copy.
    gain = (towards * noisy * (change[here] - change[there])).sum()
    return (gain / (change[here].square() + change[there].square()).sum()).nan_to_num().clamp(0, 1)
