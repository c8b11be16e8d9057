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
from ..images import by_strips, take
from . import maps
from .samples import Patches, along_rows, energy, quartile_ratio, spectrum_down

# The thresholds were chosen on training photographs, Brodatz's textures and the validation sets.
# The finest detail is so many times stronger across the smear than along it.
_ANISOTROPY, _CLEAR, _STRONG = 1.25, 2.0, 6.5
# Across the smear, the weakest band has such a share of the strongest. No texture reached the last.
_COARSE, _NEARLY_WHITE, _WHITE = 0.05, 0.3, 0.55
_CORRELATED, _INDEPENDENT = 0.55, 0.1  # Correlations of the noise along the smear.
_SURE, _FAIRLY_SURE = 0.9, 0.5  # The network's confidence in the noise of the split image.
_HIDDEN = 1.2  # It finds this much more noise there than in the image as it is.
_GAUSSIAN = 0.235  # Noise had a `quartile_ratio` from 0.24 up, and lines of print up to 0.22.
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

    floor: float | None
    """If the noise is white across the smear, its deviation in the smooth parts of the image."""

    @classmethod
    def find(cls, image: Tensor, patches: Patches, device: torch.device) -> "Smear | None":
        """In (C, *spatial), of which `patches` are samples."""
        if not len(smoothest := patches.smoothest):
            return None
        ratio = float(np.median(energy(smoothest, 4, 0) / energy(smoothest, 0, 4)))
        axis, smoothest, ratio = (
            (-1, smoothest, ratio) if ratio > 1 else (-2, smoothest.swapaxes(2, 3), 1 / ratio)
        )
        if ratio < _ANISOTROPY:
            return None
        across = spectrum_down(smoothest)
        flatness, clear = across.min() / across.max(), ratio > _CLEAR
        if flatness < (_COARSE if clear else _NEARLY_WHITE):
            return None
        # Differences across the smear keep the noise and remove most of the scene.
        noise = (
            np.diff(smoothest, 3, axis=-2) / np.sqrt(energy(smoothest, 3, 0))[:, None, None, None]
        )
        if quartile_ratio(noise) < _GAUSSIAN:
            return None
        correlation, power = along_rows(noise)
        period = min(int(np.argmax(correlation < _INDEPENDENT)), image.shape[axis] // _NARROWEST)
        if period < 2 or correlation[1] < _CORRELATED:
            return None
        if clear and flatness > _WHITE:
            floor = patches.scale * math.sqrt(np.median(energy(smoothest, 4, 0)))
            return cls(axis, period, power, floor)
        # A streaky texture can look like this too, so a blind network has the last word.
        smear, part = cls(axis, period, power, None), maps.middle(image)
        found = maps.survey(smear.polyphase_split(part), device)
        if found.confidence < (_FAIRLY_SURE if ratio > _STRONG else _SURE):
            return None
        return smear if clear or found.level > _HIDDEN * maps.survey(part, device).level else None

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
