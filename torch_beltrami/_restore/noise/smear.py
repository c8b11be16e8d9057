"""Noise that is correlated along one axis, as from a scanning microscope or from ultrasound.

The networks take such streaks for texture. But samples that lie several columns apart have
independent noise. So the picture is split into its polyphase components, which are laid side by
side and denoised as one image, and then every column returns to its place.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._grid import mirror
from ..channels import likeness
from ..images import by_strips, take
from ..summary import block_means
from .samples import Patches, along_rows, energy, spectrum_down

# benchmarks/tune_restore.py measures what other values would do.
_ANISOTROPY, _CLEAR = 1.25, 2.0  # The finest detail is so many times stronger across the smear.
_NEARLY_WHITE, _WHITE = 0.3, 0.55  # Across it, the weakest band has such a share of the strongest.
_CORRELATED, _INDEPENDENT = 0.55, 0.1  # Correlations of the noise along the smear.
_UNLIKE = 0.25  # The channels' streaks correlate by this much less than their edges do.
_NARROWEST = 24  # The least width of a copy, in samples.
_ERROR = 0.01  # The power of the denoiser's own errors, as a share of the noise's mean power.


@dataclass(frozen=True, eq=False)
class Smear:
    axis: int
    """−1 if the noise is smeared along the rows, and −2 if along the columns."""
    period: int
    """Samples that are this far apart have independent noise."""
    spectrum: np.ndarray
    """The noise's power along the axis, up to half a cycle per sample. Its mean is one."""
    floor: float
    """The noise's deviation in the smooth parts of the image, at its finest scale."""
    is_settled: bool
    """Whether the picture shows that the streaks are noise, and not ripples or fibres."""
    is_likely: bool
    """Whether they are white across the smear, as hardly any natural texture is."""

    @classmethod
    def find(cls, image: Tensor, patches: Patches) -> "Smear | None":
        """In (C, *spatial), of which `patches` are samples."""
        if not len(smoothest := patches.smoothest):
            return None
        ratio, axis = float(np.median(energy(smoothest, 4, 0) / energy(smoothest, 0, 4))), -1
        if ratio < 1:
            ratio, axis, smoothest = 1 / ratio, -2, smoothest.swapaxes(2, 3)
        # Differences across the smear keep the noise and remove most of the scene.
        noise = np.diff(smoothest, 3, axis=-2) / energy(smoothest, 3, 0)[:, None, None, None] ** 0.5
        correlation, power = along_rows(noise)
        period = min(int(np.argmax(correlation < _INDEPENDENT)), image.shape[axis] // _NARROWEST)
        if ratio < _ANISOTROPY or period < 2 or correlation[1] < _CORRELATED:
            return None
        flatness, clear = (across := spectrum_down(smoothest)).min() / across.max(), ratio > _CLEAR
        settled = (clear or flatness > _NEARLY_WHITE) and _are_unlike(patches.plane, noise)
        floor = patches.scale * math.sqrt(np.median(energy(smoothest, 4, 0)))
        return cls(axis, period, power, floor, settled, clear and flatness > _WHITE)

    def _order(self, length: int) -> Tensor:
        """Every other copy is mirrored, so that the scene has no seam between two of them."""
        copies = (np.arange(i, length, self.period)[:: (-1) ** i] for i in range(self.period))
        return torch.from_numpy(np.concatenate(list(copies)))

    def polyphase_split(self, image: Tensor) -> Tensor:
        """The copies side by side, in an image of the same size."""
        return take(image, self.axis, self._order(image.shape[self.axis]))

    def polyphase_merge(self, change: Tensor) -> Tensor:
        """Put the denoiser's change back in order, without the frequencies that hold no noise."""
        length = change.shape[self.axis]
        change = take(change, self.axis, self._order(length).argsort()).movedim(self.axis, -1)
        known = np.linspace(0, 1, len(self.spectrum))
        power = np.interp(np.linspace(0, 1, length + 1), known, self.spectrum)
        gain = power / (power + _ERROR)
        wiener = torch.from_numpy(gain / gain.max()).to(change.dtype).to(change.device)

        def filtered(rows: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(mirror(rows, -1, 0, length))
            return torch.fft.irfft(spectrum * wiener)[..., :length]

        return by_strips(filtered, change, out=change).movedim(-1, self.axis)

    def __str__(self) -> str:
        lines = "rows" if self.axis == -1 else "columns"
        return f"noise that is smeared over {self.period} samples along the {lines}"


def _are_unlike(plane: Tensor, noise: np.ndarray) -> bool:
    """Whether the channels show one scene, but each has streaks of its own. A texture would not."""
    if len(plane) == 1:
        return False
    means = block_means(plane, (16, 16)).cpu().double().numpy()
    edges = np.hstack([np.diff(means, axis=axis).reshape(len(means), -1) for axis in (1, 2)])
    streaks = noise.swapaxes(0, 1).reshape(len(means), -1)
    scene, own = (np.triu(likeness(x / (np.abs(x).max() or 1)), 1).max() for x in (edges, streaks))
    return bool(scene - own > _UNLIKE + 2 / math.sqrt(edges.shape[1]))  # The last is chance.
