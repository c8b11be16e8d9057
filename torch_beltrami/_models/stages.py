"""The two halves of a stage of `BeltramiNet`: a network that steers, and the steps it steers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._layers.beltrami import BeltramiDiffusion
from .convolution import Conv

_LARGEST_LOG = 6.0
_LARGEST_FEATURE = 8.0


def full_precision(x: Tensor) -> torch.autocast:
    return torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)


def enlarge(x: Tensor, factor: int, like: Tensor, mode: str = "nearest") -> Tensor:
    """From a coarser grid to that of `like`."""
    x = F.interpolate(x, scale_factor=float(factor), mode=mode)
    return x.narrow(2, 0, like.shape[2]).narrow(3, 0, like.shape[3])


def _residual(body: nn.ModuleList, features: Tensor) -> Tensor:
    for layer in body:
        features = layer(features.relu()).add_(features)
    return features


def _body(width: int, dilations: Sequence[int]) -> nn.ModuleList:
    return nn.ModuleList(Conv(width, width, 3, padding=d, dilation=d) for d in dilations)


class Look(Conv):
    """From an image to features at half its resolution, in units of the noise.

    Blind to brightness. Dividing the image itself by a map would turn the map's slope into one
    of the image, so the division comes after the convolution.
    """

    def __init__(self, channels: int, width: int, size: int) -> None:
        super().__init__(channels, width, size, stride=2)

    def forward(self, x: Tensor, sharpness: Tensor) -> Tensor:  # type: ignore[override]
        assert self.bias is not None
        margin = self.kernel_size[0] // 2 - 1
        x = F.pad(x, [margin, margin + 1] * 2, mode="replicate")  # One more, for odd sizes.
        x = torch.stack(x.unbind(1), -1).movedim(-1, 1)  # Channels last, by the fastest route.
        weight = self.weight.to(x.dtype)
        with full_precision(x):  # Half types would lose the noise in the brightness.
            change = F.conv2d(x, weight - weight.mean((2, 3), keepdim=True), None, 2)
        return self.bias.to(x.dtype)[:, None, None].addcmul(change, sharpness[..., ::2, ::2] / 2)


class Coarse(nn.Module):
    """Features at a quarter of the resolution, which see blotches and wide surroundings."""

    def __init__(self, width: int, coarse: int) -> None:
        super().__init__()
        self.down, self.up = Conv(width, coarse, 3, stride=2, padding=1), Conv(coarse, width, 1)
        self.body = _body(coarse, (1, 2))

    def forward(self, features: Tensor) -> Tensor:
        wide = _residual(self.body, self.down(features.relu()))
        return features + enlarge(self.up(wide), 2, features)


class Steering(nn.Module):
    """Updates the features from the current image, and draws maps of its size from them."""

    coarse: Coarse | None
    bounded = False

    def __init__(
        self,
        channels: int,
        width: int,
        dilations: Sequence[int],
        maps: int,
        size: int,
        coarse: int,
        bounded: bool,
    ) -> None:
        super().__init__()
        self.look, self.body = Look(channels, width, size), _body(width, dilations)
        self.head = Conv(width, 4 * channels * maps, 1)
        self.coarse, self.bounded = Coarse(width, coarse) if coarse else None, bounded
        with torch.no_grad():
            for parameter in self.head.parameters():
                parameter.mul_(0.3 if parameter.ndim > 1 else 0)

    def forward(self, u: Tensor, sharpness: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        seen = self.look(u, sharpness)
        if self.bounded:  # So that a lamp or a hot pixel does not blind its surroundings.
            seen = seen.clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)
        features = seen.to(features.dtype) + features
        if (coarse := getattr(self, "coarse", None)) is not None:  # Early pickles have none.
            features = coarse(features)
        features = _residual(self.body, features)
        maps = self.head(features).to(u.dtype).unflatten(1, (-1, 2, 2))
        maps = maps.permute(0, 1, 4, 2, 5, 3).flatten(4, 5).flatten(2, 3)
        return maps.narrow(2, 0, u.shape[2]).narrow(3, 0, u.shape[3]), features


class Diffusion(nn.Module):
    """Beltrami steps in which each channel has its own metric, λ and Δt."""

    def __init__(self, channels: int, steps: int, backend: str) -> None:
        super().__init__()
        chroma = (torch.arange(channels) > 0).to(torch.get_default_dtype())
        self.log_beta = nn.Parameter(-0.7 * chroma.repeat(channels, 1))
        self.log_lam = nn.Parameter(torch.full_like(chroma, -3.0))
        self.log_dt = nn.Parameter(chroma)
        self.layer = BeltramiDiffusion(1.0, steps=steps, learn=(), backend=backend)

    def forward(
        self, u: Tensor, noisy: Tensor, maps: Tensor, sharpness: Tensor, fade: Tensor
    ) -> Tensor:
        guide, lam, dt = maps.unflatten(1, (u.shape[1], -1)).tensor_split((-2, -1), 2)
        own = u[:, None] * self.log_beta.to(u.dtype).exp()[..., None, None]
        guide = torch.cat([guide * (2 / sharpness[:, None]), own], 2)
        lam, dt = (
            (x + log.to(u.dtype).view(-1, 1, 1, 1)).clamp(max=_LARGEST_LOG).exp()
            for x, log in ((lam, self.log_lam), (dt, self.log_dt))
        )
        beta = sharpness[:, None].expand(u.shape[0], u.shape[1], -1, -1, -1)
        # Channels become images of the batch.
        tensors = (u[:, :, None], noisy[:, :, None], guide, beta, lam, dt * fade[:, None])
        start, observed, guide, beta, lam, dt = (x.flatten(0, 1) for x in tensors)
        return self.layer(start, observed, guide=guide, beta=beta, lam=lam, dt=dt).view_as(u)
