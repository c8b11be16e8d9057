"""The two halves of a stage of `BeltramiNet`: a network that steers, and the steps it steers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import _kernels
from .._kernels.pytorch.memory import pooled
from .._kernels.pytorch.modes import in_onnx, is_cpu_inference
from .._layers.beltrami import BeltramiDiffusion
from .._layers.inputs import channels_last
from .._module import Module
from .convolution import CONV, Conv, VolumeConv, innermost, with_gain

_LARGEST_LOG = 6.0
_LARGEST_FEATURE = 8.0


def _cropped(x: Tensor, like: Tensor) -> Tensor:
    if in_onnx():  # One node, whose size is simple.
        excess = [n - m for n, m in zip(like.shape[2:], x.shape[2:], strict=True)]
        return F.pad(x, [n for after in reversed(excess) for n in (0, after)])
    for axis in range(2, like.ndim):
        x = x.narrow(axis, 0, like.shape[axis])
    return x


def enlarge(x: Tensor, factor: int, like: Tensor, mode: str = "nearest") -> Tensor:
    """From a coarser grid to that of `like`."""
    return _cropped(F.interpolate(x, scale_factor=float(factor), mode=mode), like)


def every_other(x: Tensor) -> Tensor:
    """The samples on the grid of the features."""
    return x[(slice(None),) * 2 + (slice(None, None, 2),) * (x.ndim - 2)]


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """With an axis of one for each spatial axis of `like`."""
    return values.to(like.dtype).reshape(*values.shape, *[1] * (like.ndim - 2))


def _relu(x: Tensor) -> Tensor:
    return pooled(torch.clamp, x, min=0) if is_cpu_inference(x) else x.relu()  # That has no `out`.


def _residual(body: nn.ModuleList, features: Tensor) -> Tensor:
    for layer in body:
        features = layer(_relu(features)).add_(features)
    return features


def _body(width: int, dilations: Sequence[int], ndim: int) -> nn.ModuleList:
    return nn.ModuleList(CONV[ndim](width, width, 3, padding=d, dilation=d) for d in dilations)


def _look(layer: nn.Module, x: Tensor, sharpness: Tensor) -> Tensor:
    """From an image to features at half its resolution, in units of the noise.

    Blind to brightness. Dividing the image itself by a map would turn the map's slope into one
    of the image, so the division comes after the convolution.
    """
    margin, axes = innermost(layer).kernel_size[0] // 2 - 1, tuple(range(2, x.ndim))
    x = F.pad(x, [margin, margin + 1] * len(axes), mode="replicate")  # One more, for odd sizes.
    return with_gain(layer, channels_last(x), every_other(sharpness) / 2)


def _shuffle(maps: Tensor) -> Tensor:
    """As a pixel shuffle: the channels hold each map's values for a block of two samples a side."""
    ndim = maps.ndim - 2
    blocks = maps.unflatten(1, (-1, *[2] * ndim))
    order = [axis + shift for axis in range(2, 2 + ndim) for shift in (ndim, 0)]
    size = [2 * n for n in maps.shape[2:]]
    return blocks.permute(0, 1, *order).reshape(*blocks.shape[:2], *size)


def _exp(x: Tensor, shift: Tensor) -> Tensor:
    return pooled(torch.clamp, pooled(torch.add, x, shift), max=_LARGEST_LOG).exp_()


class Coarse(nn.Module):
    """Features at a quarter of the resolution, which see blotches and wide surroundings."""

    def __init__(self, width: int, coarse: int, ndim: int) -> None:
        super().__init__()
        self.down = CONV[ndim](width, coarse, 3, stride=2, padding=1)
        self.up = CONV[ndim](coarse, width, 1)
        self.body = _body(coarse, (1, 2), ndim)

    def forward(self, features: Tensor) -> Tensor:
        wide = _residual(self.body, self.down(_relu(features)))
        return pooled(torch.add, features, enlarge(self.up(wide), 2, features))


class Steering(Module):
    """Updates the features from the current image, and draws maps of its size from them."""

    def __init__(
        self,
        look: Conv | VolumeConv,
        dilations: Sequence[int],
        maps: int,
        coarse: int,
        bounded: bool,
    ) -> None:
        super().__init__()
        width, ndim = look.out_channels, len(look.kernel_size)
        self.look, self.body = look, _body(width, dilations, ndim)
        self.head = CONV[ndim](width, 2**ndim * look.in_channels * maps, 1)
        self.head.start_small()
        self.coarse, self.bounded = Coarse(width, coarse, ndim) if coarse else None, bounded

    def forward(self, u: Tensor, sharpness: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        seen = _look(self.look, u, sharpness)
        if self.bounded:  # So that a lamp or a hot pixel does not blind its surroundings.
            seen = pooled(torch.clamp, seen, -_LARGEST_FEATURE, _LARGEST_FEATURE)
        features = pooled(torch.add, seen.to(features.dtype), features)
        if self.coarse is not None:
            features = self.coarse(features)
        features = _residual(self.body, features)
        maps = _kernels.in_inference("shuffle", _shuffle, self.head(features).to(u.dtype))
        return _cropped(maps, u), features


class Diffusion(Module):
    """Beltrami steps in which each channel has its own metric, λ and Δt."""

    def __init__(self, channels: int, steps: int, ndim: int, backend: str) -> None:
        super().__init__()
        self.log_beta = nn.Parameter(torch.empty(channels, channels))
        self.log_lam, self.log_dt = (nn.Parameter(torch.empty(channels)) for _ in range(2))
        self.layer = BeltramiDiffusion(1.0, steps=steps, ndim=ndim, learn=(), backend=backend)
        self.layer._expects_gaps = False
        self._fill(self._initial_tensors())

    def _initial_tensors(self) -> dict[str, Tensor]:
        """Chroma counts for less in the metric, and diffuses for longer."""
        chroma = (torch.arange(len(self.log_dt), device="cpu") > 0).double()
        lam, dt = torch.full_like(chroma, -3.0), chroma - (self.layer.ndim - 2)
        return {"log_beta": -0.7 * chroma, "log_lam": lam, "log_dt": dt}

    def forward(
        self, u: Tensor, noisy: Tensor, maps: Tensor, sharpness: Tensor, fade: Tensor
    ) -> Tensor:
        maps = maps.unflatten(1, (u.shape[1], -1))
        guide, lam, dt = maps.split([maps.shape[2] - 2, 1, 1], 2)
        own = pooled(torch.mul, u[:, None], per_channel(self.log_beta, u).exp())
        guide = pooled(torch.cat, [pooled(torch.mul, guide, 2 / sharpness[:, None]), own], 2)
        lam = _exp(lam, per_channel(self.log_lam[:, None], u))
        dt = pooled(torch.mul, _exp(dt, per_channel(self.log_dt[:, None], u)), fade[:, None])
        beta = sharpness[:, None].expand(*u.shape[:2], *sharpness.shape[1:])
        # Channels become images of the batch.
        tensors = (u[:, :, None], noisy[:, :, None], guide, beta, lam, dt)
        start, observed, guide, beta, lam, dt = (x.flatten(0, 1) for x in tensors)
        return self.layer(start, observed, guide=guide, beta=beta, lam=lam, dt=dt).view_as(u)
