"""Whether an image's power spectrum agrees with a kernel's.

These tests need no edges, so they also work on textures and soft pictures. All tensors are on the
CPU.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .model_error import taper_window

_BANDS = (0.3, 0.8, 1.5, 2.3, 3.2, 4.2, 5.4, 6.8, 8.4, 10.0)  # Their limits, in −log K².
_FEWEST = 20  # Frequencies in a band.
_UNSURE, _CHANCE = 1.15, 4  # Allowances for the noise's estimate, and for a band's own scatter.
_TREND = 0.03  # The width of the Gaussian that takes a spectrum's trend, in cycles per sample.
_LEAST_SNR = 4.0  # Gaps are looked for where the trend is this many times the noise.
_EVIDENCE = 150.0  # The least sum of the squared logarithmic depths of the gaps.


class Spectra(NamedTuple):
    image: Tensor
    """The power of each channel, in units of the noise's, at all frequencies."""
    kernel: Tensor
    """K², blurred as the image's is by the taper at its border."""

    @classmethod
    def of(cls, image: Tensor, kernel: Tensor, sigma: float) -> "Spectra":
        """From (C, *spatial) with noise of that deviation."""
        size, axes = image.shape[1:], tuple(range(-kernel.ndim, 0))
        window = taper_window(size, [n // 4 for n in size]).double()
        window /= window.norm()
        power = torch.fft.fftn((image - image.mean(axes, True)) * window, dim=axes).abs().square()
        own, taper = (torch.fft.fftn(x.double(), size).abs().square() for x in (kernel, window))
        blurred = torch.fft.fftn(torch.fft.ifftn(own) * torch.fft.ifftn(taper)).real
        return cls(power / sigma**2, blurred.clamp(min=1e-12))

    def _radius(self) -> Tensor:
        return _lengths([torch.fft.fftfreq(n, device="cpu") for n in self.kernel.shape])

    def rise(self) -> float:
        """How much the scene's power times the frequency grows as K² falls, as a logarithm.

        The scene's power is the image's, less the noise and divided by K². In a natural scene it
        falls faster than the frequency grows.
        """
        radius, least, result = self._radius(), math.inf, 1e-2
        for low, high in pairwise(_BANDS):
            band = (self.kernel < math.exp(-low)) & (self.kernel >= math.exp(-high))
            if (count := int(band.sum())) < _FEWEST:
                continue
            # The median ignores the peaks of a pattern. For noise it is ln 2 of the mean.
            found = self.image[:, band].median().item() / math.log(2)
            if (surely := found - _UNSURE - _CHANCE / math.sqrt(count)) <= 0:
                break
            weight = (radius[band].median() / self.kernel[band].median()).item()
            result, least = max(result, surely * weight / least), min(least, (found - 1) * weight)
        return math.log(result)

    def gap_depth(self) -> float:
        """How deep the image's spectrum dips at the kernel's zeros, as a share of what it should.

        It is one if the kernel has too few zeros where the image stands above the noise.
        """
        lags = _lengths([torch.fft.fftfreq(n, 1 / n, device="cpu") for n in self.kernel.shape])
        gaussian = (-2 * (math.pi * _TREND * lags) ** 2).exp()

        def trend(x: Tensor) -> Tensor:
            return torch.fft.fftn(torch.fft.ifftn(x) * gaussian).real

        # The logarithm of a Gaussian's power falls short by Euler's constant.
        found = (self.image + 1e-6).log().mean(0) + 0.5772
        level = trend(found).exp()
        expected = (self.kernel + trend(self.kernel.log()).exp() / level).log()
        where = (level > _LEAST_SNR) & (self._radius() > 2 * _TREND)
        dips, gaps = ((x - trend(x))[where] for x in (found, expected))
        evidence = gaps.square().sum().item()
        return (dips * gaps).sum().item() / evidence if evidence > _EVIDENCE else 1.0


def _lengths(axes: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0)
