"""The part of a blind network that finds the noise.

It reads only ratios of energies and differences of brightness, so scaling or shifting an image
scales its answer and changes nothing else. It pools logarithms, with weights that it chooses,
so a few outliers cannot move it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._kernels.pytorch.modes import plus_tiny
from .._layers.inputs import channels_last
from .._module import Module
from .bands import (
    BANDS,
    CELL,
    LEAST,
    SCALES,
    Bands,
    averaging,
    cell_means,
    halve,
    log_deviation,
    spread,
    whole_cells,
)
from .convolution import Conv
from .structure import Structure

_NEAR, _FAR = 2, 16  # In cells.
_WIDTH, _SHARED = 48, 16
_UNSEEN = 1 / 255  # Training does not ask by how much noise is below this.
_SCATTER = 0.15  # By about this much the logarithm of the true noise varies from cell to cell.


class Noise(NamedTuple):
    """Logarithms of deviations, one for each cell of an image."""

    total: Tensor
    """Of the noise in each channel."""
    bands: Tensor
    """Of the noise in each view and scale."""
    image: Tensor
    """Of the noisy image itself, likewise."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "Noise":
        return Noise(*map(function, self))

    def crop(self, rows: slice, columns: slice) -> "Noise":
        """The cells under a range of samples that starts on a cell's edge."""
        down, across = (slice(s.start // CELL, -(-s.stop // CELL)) for s in (rows, columns))
        return self.map(lambda x: x[..., down, across])

    def scaled(self, factor: float | Tensor) -> "Noise":
        shift = factor.log() if isinstance(factor, Tensor) else math.log(factor)
        return self._replace(total=self.total + shift, bands=self.bands + shift)


def _sameness(x: Tensor) -> Tensor:
    """For each cell, how much of it lies in exactly equal pairs, and in flat 2×2 blocks.

    Print is as busy as noise, but noise leaves no two samples equal unless it is faint or clipped.
    """
    across = (x[..., ::2] == x[..., 1::2]).to(x.dtype).amin(1, keepdim=True)
    down = (x[..., ::2, ::2] == x[..., 1::2, ::2]).to(x.dtype).amin(1, keepdim=True)
    upper, lower = across[..., ::2, :], across[..., 1::2, :]
    return 3 * halve(halve(torch.cat([(upper + lower + down) / 3, upper * lower * down], 1)))


class _Round(nn.Module):
    """Each cell compares itself with what its surroundings agreed on, and votes again."""

    def __init__(self, size: int, outputs: int) -> None:
        super().__init__()
        self.compare = Conv(_WIDTH + _SHARED + 2, _WIDTH, 1)
        self.update = Conv(_WIDTH, _WIDTH, size, padding=size // 2)
        self.vote = Conv(_WIDTH, outputs, 1)

    def forward(self, state: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        state = state + self.update(
            self.compare(torch.cat([state, channels_last(context)], 1)).relu()
        )
        return state, self.vote(state.relu())


class Estimator(Module):
    def __init__(self, channels: int, structure: bool) -> None:
        super().__init__()
        self.channels, self.bands = channels, Bands(channels)
        levels = self.bands.views * SCALES
        self.features = channels + 2 * levels
        self.read = Conv(levels * BANDS + 3, _WIDTH, 1)
        self.rounds = nn.ModuleList(_Round(size, 2 + _SHARED) for size in (3, 3, 1))
        self.last = _Round(1, channels + levels)
        self.structure = Structure(channels, _WIDTH) if structure else None

    def forward(self, image: Tensor) -> Noise:
        x = whole_cells(image)
        energy = self.bands(x)
        own = log_deviation(energy[:, ::SCALES].mean((1, 2))[:, None])
        live = (own - math.log(2 * LEAST)).clamp(0, 1)  # Padding says nothing of the rest.
        shape = (log_deviation(energy.flatten(1, 2)) - own).clamp(-6, 6) / 2
        state = self.read(channels_last(torch.cat([shape, live, _sameness(x)], 1)))
        if self.structure is not None:
            state = state + self.structure(image, own)
        brightness, surroundings = cell_means(x).mean(1, keepdim=True), averaging(own, _FAR)

        def agree(votes: Tensor) -> "tuple[Tensor, Tensor]":  # As a string, for PyTorch 2.6.
            """The level around each cell, and how the cell stands to its surroundings."""
            confidence, offset, shared = votes.split([1, 1, _SHARED], 1)
            weight = (6 * (confidence / 3).tanh()).exp() * plus_tiny(live, 1e-9)
            opinions = torch.cat([torch.ones_like(own), own + offset, brightness, shared], 1)
            total, pooled = surroundings(weight * opinions).split([1, 2 + _SHARED], 1)
            level, usual, shared = (pooled / total).split([1, 1, _SHARED], 1)
            brighter = (brightness - usual) / level.exp()
            brighter = brighter / (brighter.abs() + 4)
            return level, torch.cat([2 * ((own - level) / 3).tanh(), 2 * brighter, shared], 1)

        level, context = agree(torch.zeros_like(state[:, : 2 + _SHARED]))
        for round_ in self.rounds:
            state, votes = round_(state, context)
            level, context = agree(votes)
        levels = spread(level + self.last(state, context)[1], _NEAR).clamp(min=math.log(LEAST))
        total, bands = levels.tensor_split((self.channels,), 1)
        return Noise(total, bands, self._image(energy))

    def white(self, x: Tensor, sigma: Tensor) -> Noise:
        """What `forward` should say of white noise. `sigma` broadcasts to `x`."""
        variance = cell_means(whole_cells(sigma.square().expand_as(x)))
        views = torch.einsum("vc,nchw->nvhw", self.bands.mixtures(x).square(), variance)
        bands = log_deviation(views).repeat_interleave(SCALES, 1)
        return Noise(log_deviation(variance), bands, self._image(self.bands(whole_cells(x))))

    def loss(self, found: Noise, noise: Tensor, caution: float) -> Tensor:
        """How far what `forward` found is from the true `noise`.

        Finding too little leaves some noise, but finding too much destroys the picture, so an
        overestimate has a further cost, which grows with `caution` and with its square.
        """
        noise = whole_cells(noise)
        energy = torch.cat([cell_means(noise.square()), self.bands(noise).mean(2)], 1)
        levels = torch.cat([found.total, found.bands], 1)
        ours, true = (
            log_deviation(e, _UNSEEN) for e in ((2 * levels).exp(), spread(energy, _NEAR))
        )
        excess = (ours - true - _SCATTER).relu()
        return (
            F.smooth_l1_loss(ours, true, beta=_SCATTER) + caution * (excess + 2 * excess**2).mean()
        )

    @staticmethod
    def _image(energy: Tensor) -> Tensor:
        return spread(log_deviation(energy.mean(2)), 4)


class Describe(nn.Module):
    """Turns what was found into a unit of noise, and features that tell the steering its kind."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.hidden, self.out = Conv(features, _WIDTH, 1), Conv(_WIDTH, 1 + width, 1)

    def forward(self, noise: Noise) -> tuple[Tensor, Tensor]:
        level = (2 * noise.bands).logsumexp(1, keepdim=True) / 2 - math.log(
            noise.bands.shape[1]
        ) / 2
        relative = 3 * ((torch.cat(list(noise), 1) - level) / 3).tanh()
        shift, features = self.out(self.hidden(channels_last(relative)).relu()).tensor_split(
            (1,), 1
        )
        return level + 0.2 + shift.tanh(), features
