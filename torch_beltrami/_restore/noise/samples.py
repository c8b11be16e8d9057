"""A few patches of an image on the host, and statistics of the noise in them.

Arrays of patches have the shape (count, C, side, side).
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..images import middle_plane, widen

_SIDE = 32
_MOST, _CHANNELS = 8, 4  # The most patches along each axis, and the most channels.
_DRAWN = 0.3  # Noise of a level or more leaves fewer neighbours equal, along one axis at least.
_TINY = 1e-30


class Patches(NamedTuple):
    smoothest: np.ndarray
    """The half with the least detail, where noise shows best. Flat and drawn ones are left out."""
    scale: float
    """What they were divided by, so that their squares fit float32."""
    plane: Tensor
    """Where they are from."""

    @classmethod
    def of(cls, image: Tensor) -> "Patches":
        """From the middle plane of (C, *spatial). A small image gives none."""
        plane = middle_plane(image)
        plane = plane[:: -(-len(plane) // _CHANNELS)]
        if min(plane.shape[1:]) < 3 * _SIDE // 2:
            return cls(np.empty((0, len(plane), _SIDE, _SIDE), np.float32), 1.0, plane)
        tiles = plane
        for axis, n in enumerate(plane.shape[1:], 1):
            count = min(_MOST, 2 * n // _SIDE - 1)
            tiles = tiles.unfold(axis, _SIDE, (n - _SIDE) // (count - 1)).narrow(axis, 0, count)
        squares = widen(tiles).flatten(1, 2).transpose(0, 1).cpu().numpy()
        scale = float(np.abs(squares).max()) or 1.0
        squares = (squares / scale).astype(np.float32, order="C")
        equal = [(np.diff(squares, axis=axis) == 0).mean((1, 2, 3)) for axis in (2, 3)]
        live = squares[np.minimum(*equal) < _DRAWN]
        detail = energy(live, 1, 0) + energy(live, 0, 1)
        return cls(live[detail <= np.median(detail)] if len(live) else live, scale, plane)


def energy(patches: np.ndarray, down: int, across: int) -> np.ndarray:
    """The mean square of differences of those orders. For white noise that is its variance."""
    differences = np.diff(np.diff(patches, down, axis=-2), across, axis=-1)
    gain = math.comb(2 * down, down) * math.comb(2 * across, across)
    return np.square(differences).mean((1, 2, 3)) / gain + _TINY


def _power(patches: np.ndarray) -> np.ndarray:
    """The spectrum of each row, under a Hann window."""
    return np.abs(np.fft.rfft(patches * np.hanning(_SIDE + 2)[1:-1])) ** 2


def spectrum_down(patches: np.ndarray) -> np.ndarray:
    """The typical power along the columns, in five bands from 0.19 to 0.5 cycles per sample."""
    power = _power((patches - patches.mean(2, keepdims=True)).swapaxes(2, 3)).mean((1, 2))
    typical = np.exp(np.log(power + _TINY).mean(0))
    return typical[3 * _SIDE // 16 : _SIDE // 2].reshape(5, -1).mean(1)


def along_rows(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation over half a patch, and the power spectrum with a mean of one."""
    sums = np.array([(noise[..., k:] * noise[..., : _SIDE - k]).mean() for k in range(_SIDE // 2)])
    power = _power(noise).mean((0, 1, 2))
    return sums / sums[0], power / power.mean()
