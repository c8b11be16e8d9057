"""`BeltramiNet`: the image diffuses, and a small network steers."""

from collections.abc import Sequence
from importlib import resources

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import _checks
from .._layers.beltrami import BeltramiDiffusion
from .._layers.inputs import Batch, Value, channels_last
from . import archive

PRETRAINED = ("color", "gray")
MAX_SIGMA = 75 / 255

_SIGMA_FLOOR = 0.02  # Added to σ where it divides, and so where the diffusion fades out.
_BASIS_RATE = 0.2  # The colour basis learns this much more slowly than the other weights.
_LARGEST_LOG = 6.0
_OPPONENT = [[1 / 3**0.5] * 3, [0.5**0.5, 0, -(0.5**0.5)], [1 / 6**0.5, -2 / 6**0.5, 1 / 6**0.5]]


class _Conv(nn.Conv2d):
    """Computes in the precision of its input, whatever that of its weights."""

    def forward(self, x: Tensor) -> Tensor:
        assert self.bias is not None
        return self._conv_forward(x, self._kernel().to(x.dtype), self.bias.to(x.dtype))

    def _kernel(self) -> Tensor:
        return self.weight


class _Look(_Conv):
    """From an image to features at half its resolution. Blind to brightness."""

    def __init__(self, channels: int, width: int, size: int) -> None:
        super().__init__(channels, width, size, stride=2)

    def forward(self, x: Tensor) -> Tensor:
        margin = self.kernel_size[0] // 2 - 1
        x = F.pad(x, [margin, margin + 1] * 2, mode="replicate")  # One more, for odd sizes.
        return super().forward(channels_last(x))

    def _kernel(self) -> Tensor:
        return self.weight - self.weight.mean((2, 3), keepdim=True)


class _Steering(nn.Module):
    """Updates the features from the current image, and draws maps of its size from them."""

    def __init__(
        self, channels: int, width: int, dilations: Sequence[int], maps: int, size: int
    ) -> None:
        super().__init__()
        self.look = _Look(channels, width, size)
        self.body = nn.ModuleList(_Conv(width, width, 3, padding=d, dilation=d) for d in dilations)
        self.head = _Conv(width, 4 * channels * maps, 1)
        with torch.no_grad():
            for parameter in self.head.parameters():
                parameter.mul_(0.3 if parameter.ndim > 1 else 0)

    def forward(self, u: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        features = self.look(u / 2) + features
        for layer in self.body:
            features = features + layer(features.relu())
        maps = F.pixel_shuffle(self.head(features).to(u.dtype).contiguous(), 2)
        return maps.narrow(2, 0, u.shape[2]).narrow(3, 0, u.shape[3]), features


class _Diffusion(nn.Module):
    """Beltrami steps in which each channel has its own metric, λ and Δt."""

    def __init__(self, channels: int, steps: int, backend: str) -> None:
        super().__init__()
        chroma = (torch.arange(channels) > 0).to(torch.get_default_dtype())
        self.log_beta = nn.Parameter(-0.7 * chroma.repeat(channels, 1))
        self.log_lam = nn.Parameter(torch.full_like(chroma, -3.0))
        self.log_dt = nn.Parameter(chroma)
        self.layer = BeltramiDiffusion(1.0, steps=steps, learn=(), backend=backend)

    def forward(self, u: Tensor, noisy: Tensor, maps: Tensor, fade: Tensor) -> Tensor:
        guide, lam, dt = maps.unflatten(1, (u.shape[1], -1)).tensor_split((-2, -1), 2)
        own = u[:, None] * self.log_beta.to(u.dtype).exp()[..., None, None]
        guide = torch.cat([2 * guide, own], 2)
        lam, dt = (
            (x + log.to(u.dtype).view(-1, 1, 1, 1)).clamp(max=_LARGEST_LOG).exp()
            for x, log in ((lam, self.log_lam), (dt, self.log_dt))
        )
        # Channels become images of the batch.
        tensors = (u[:, :, None], noisy[:, :, None], guide, lam, dt * fade[:, None])
        start, observed, guide, lam, dt = (x.flatten(0, 1) for x in tensors)
        return self.layer(start, observed, guide=guide, lam=lam, dt=dt).view_as(u)


class BeltramiNet(nn.Module):
    """A denoiser made of Beltrami steps, in an embedding that a small network supplies.

    The colours are turned into a learned basis. In each stage the network looks at the current
    image and gives every channel further coordinates for its metric, and maps of λ and Δt; then
    the channels diffuse. No convolution writes to the image.

    `net(x, sigma)` takes `(N, C, H, W)` or `(C, H, W)` with values spanning about [0, 1].

    Args:
        channels: Of the image.
        width: The network's features, which live at half resolution.
        dilations: For each stage, those of its 3×3 convolutions.
        guides: The learned coordinates of each channel's metric.
        steps: The Beltrami steps of each stage.
        backend: As for `BeltramiDiffusion`.
    """

    def __init__(
        self,
        channels: int = 3,
        *,
        width: int = 32,
        dilations: Sequence[Sequence[int]] = ((1, 2, 1), (2, 1), (1,)),
        guides: int = 2,
        steps: int = 2,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.channels, self.width = (
            _checks.integer("channels", channels),
            _checks.integer("width", width),
        )
        self.guides, self.steps, self.backend = _checks.integer("guides", guides), steps, backend
        if not dilations or not all(isinstance(stage, Sequence) for stage in dilations):
            raise ValueError(f"dilations must hold one sequence for each stage, got {dilations!r}")
        self.dilations = tuple(
            tuple(_checks.integer("dilations", d) for d in ds) for ds in dilations
        )
        self.initial_basis: Tensor
        self.register_buffer(
            "initial_basis", torch.tensor(_OPPONENT) if channels == 3 else torch.eye(channels)
        )
        self.basis_change = nn.Parameter(torch.zeros(channels, channels))
        self.level = nn.Parameter(torch.empty(width, 1, 1).uniform_(-1, 1))
        self.steering = nn.ModuleList(
            _Steering(channels, width, ds, guides + 2, size=4 if i else 6)
            for i, ds in enumerate(self.dilations)
        )
        self.diffusion = nn.ModuleList(_Diffusion(channels, steps, backend) for _ in self.dilations)

    @classmethod
    def pretrained(cls, name: str = "color") -> "BeltramiNet":
        """The "color" (RGB) or "gray" model, for white Gaussian noise with σ up to 75/255."""
        file = (
            resources.files(__package__)
            / "weights"
            / f"{_checks.choice('name', name, PRETRAINED)}.pt"
        )
        with resources.as_file(file) as path:
            content = archive.read("model", path)
        with torch.random.fork_rng([]):
            net = cls(**content["module"]["arguments"])
        net.load_state_dict(content["state"])
        return net.eval()

    def forward(self, x: Tensor, sigma: Value) -> Tensor:
        """Denoise. `sigma` is the noise's deviation: a number, or one for each image."""
        batch = Batch(x, 2)
        if batch.u.shape[1] != self.channels:
            raise ValueError(f"x must have {self.channels} channels, got shape {tuple(x.shape)}")
        if isinstance(sigma, Tensor):
            sigma = sigma.reshape(-1, 1, 1, 1)
        sigma = batch.parameter("sigma", sigma, zero=True)
        basis = (self.initial_basis + _BASIS_RATE * self.basis_change).to(sigma.dtype)
        # In units of the noise, one set of weights serves every level.
        unit, image = sigma + _SIGMA_FLOOR, batch.u
        u = noisy = _mix(basis, image - image[..., :1, :1]) / unit
        features = self.level.to(u.dtype) * (8 * sigma.clamp(max=MAX_SIGMA) - 1)
        for steer, diffuse in zip(self.steering, self.diffusion, strict=True):
            maps, features = steer(u, features)
            u = diffuse(u, noisy, maps, sigma / unit)
        return batch.restore(image + _mix(torch.linalg.inv_ex(basis)[0], u - noisy) * unit)

    def extra_repr(self) -> str:
        return f"channels={self.channels}, width={self.width}"


def _mix(matrix: Tensor, image: Tensor) -> Tensor:
    """A matrix product over the channels that autocast leaves in full precision."""
    terms = [
        column[:, None, None] * image[:, c : c + 1] for c, column in enumerate(matrix.unbind(1))
    ]
    return sum(terms[1:], terms[0])
