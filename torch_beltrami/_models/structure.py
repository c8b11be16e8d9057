"""Evidence that a busy part of an image is structure and not noise.

Band energies alone cannot tell a weave from grain. Noise has a smooth spectrum and nearly Gaussian
samples, whereas a pattern has peaks in its spectrum and a texture has edges.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._layers.inputs import channels_last
from .bands import CELL, OPPONENT, constant, log_deviation, whole_cells
from .convolution import Conv, with_gain

WINDOW = 32
"""The side of the squares whose spectra are taken."""

_RINGS, _DIRECTIONS = 5, 4  # The rings are 0.1 cycles per sample wide.
_SECTORS = _RINGS * _DIRECTIONS + 2  # The last two are the spectrum's corners.
_FILTERS, _HIDDEN = 8, 96
_ENOUGH = 64  # An image of this side holds all the evidence that is needed.


def _power_spectra(x: Tensor) -> Tensor:
    """From (N, C, H, W) to (N, C, rows of windows, columns of windows, frequencies).

    The Fourier transform is a matrix product, which every exporter can write. Its frequencies lie
    halfway between the usual ones, so that none is its own mirror image.
    """
    places = torch.arange(WINDOW, device=x.device).to(x.dtype) + 0.5
    hann = F.normalize((places * (math.pi / WINDOW)).sin().square(), dim=0)
    phases = places[:, None] * places[: WINDOW // 2] * (2 * math.pi / WINDOW)
    waves = hann[:, None] * torch.cat([phases.cos(), phases.sin()], 1)
    windows = whole_cells(x, WINDOW).unflatten(3, (-1, WINDOW)).unflatten(2, (-1, WINDOW))
    windows = windows.transpose(3, 4).contiguous()
    windows = windows - windows.mean((-2, -1), keepdim=True)
    cosines, sines = (waves.T @ (windows @ waves)).chunk(2, -2)
    (cc, cs), (sc, ss) = cosines.chunk(2, -1), sines.chunk(2, -1)
    rising = (cc - ss).square() + (cs + sc).square()
    falling = (cc + ss).square() + (cs - sc).square()
    return torch.cat([rising.flatten(-2), falling.flatten(-2)], -1)


def _sector_means(like: Tensor) -> Tensor:
    """(frequencies, sectors): the matrix that averages a spectrum by ring and direction."""
    across = (torch.arange(WINDOW // 2, device=like.device).float() + 0.5) / WINDOW
    down = across[:, None]
    ring = (10 * (down.square() + across.square()).sqrt()).floor().flatten().repeat(2)
    slope = (down / across).flatten()
    flat, steep = slope < math.tan(math.pi / 8), slope > 1 / math.tan(math.pi / 8)
    direction = torch.cat([torch.where(flat, 0, torch.where(steep, 1, i)) for i in (2, 3)])
    sector = torch.where(
        ring < _RINGS, _DIRECTIONS * ring + direction, ring + _RINGS * (_DIRECTIONS - 1)
    )
    member = (sector[:, None] == torch.arange(_SECTORS, device=like.device)).to(like.dtype)
    return member / member.sum(0)


def _spectral_features(x: Tensor, level: Tensor) -> Tensor:
    """For each cell, the floor of the spectrum in each sector, and how far peaks stand above it.

    The floor is a geometric mean, which a few peaks hardly move.
    """
    if x.shape[1] == 3:
        power = _power_spectra(F.conv2d(x, constant(OPPONENT, x)[..., None, None]))
        power = torch.stack([power[:, 0], power[:, 1:].mean(1)], 1)  # Luminance and chroma.
    else:
        power = _power_spectra(x).mean(1, keepdim=True)
    means = _sector_means(x)
    floor = log_deviation(power) @ means
    peaks = (log_deviation(power @ means) - floor).clamp(max=4)

    def on_cells(values: Tensor) -> Tensor:
        values = values.permute(0, 2, 3, 1, 4).flatten(3).permute(0, 3, 1, 2)
        values = F.interpolate(values, scale_factor=float(WINDOW // CELL), mode="bilinear")
        return values.narrow(2, 0, level.shape[2]).narrow(3, 0, level.shape[3])

    return torch.cat([(on_cells(floor) - level).clamp(-6, 6) / 2, 2 * on_cells(peaks - 0.3)], 1)


def fine_floor(x: Tensor) -> Tensor:
    """For each window, the spectrum's floor from 0.2 to 0.4 cycles per sample, in each channel.

    For white noise that is the logarithm of its deviation, whatever pattern lies beneath it.
    """
    floor = log_deviation(_power_spectra(x)) @ _sector_means(x)
    # The logarithm of a Gaussian's power falls short by Euler's constant.
    return floor[..., 2 * _DIRECTIONS : 4 * _DIRECTIONS].mean(-1) + 0.5772 / 2


def _moments(responses: Tensor, level: Tensor) -> Tensor:
    """For each cell and filter: the responses' size, sparseness and skewness."""

    def mean(x: Tensor) -> Tensor:
        return F.avg_pool2d(x, CELL // 2)

    squares = responses.square()
    size = log_deviation(mean(squares))
    sparseness = (size - mean(log_deviation(squares))).clamp(max=4)
    skewness = mean(responses * responses.abs()) * (-2 * size).exp()
    return torch.cat([(size - level).clamp(-6, 6) / 2, 2 * sparseness - 1, 2 * skewness], 1)


class Structure(nn.Module):
    """Features for each cell, from local spectra and from the moments of learned filters."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        spectra = 2 if channels == 3 else 1
        self.filters = Conv(channels, _FILTERS, 4, stride=2, bias=False)
        self.hidden = Conv(2 * _SECTORS * spectra + 3 * _FILTERS + 1, _HIDDEN, 1)
        self.out = Conv(_HIDDEN, width, 1)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        """`level` is the logarithm of each cell's deviation, which sizes are taken relative to."""
        padded = channels_last(F.pad(whole_cells(x), [1] * 4, mode="replicate"))
        responses = with_gain(self.filters, padded, x.new_ones(()))
        height, width = ((torch.arange(n, device=x.device) < _ENOUGH).sum() for n in x.shape[2:])
        smallness = (_ENOUGH**2 / (height * width).to(x.dtype)).log().expand_as(level) / 2
        features = [_spectral_features(x, level), _moments(responses, level), smallness]
        return self.out(self.hidden(channels_last(torch.cat(features, 1))).relu())
