"""`BeltramiNet`: the image diffuses, and a small network steers."""

from collections.abc import Sequence
from importlib import resources

import torch
from torch import Tensor, nn

from .. import _checks
from .._interop import recorded
from .._kernels.pytorch.memory import pooled
from .._kernels.pytorch.modes import full_precision, without_guards
from .._layers.inputs import Batch, Value
from .._module import Module
from . import archive
from .bands import CELL, OPPONENT
from .basis import inverse, mix
from .convolution import CONV
from .estimator import Describe, Estimator, Noise
from .stages import Diffusion, Steering, enlarge, every_other

PRETRAINED = ("blind_color", "blind_gray", "volume", "color", "gray")
MAX_SIGMA = 75 / 255

_SIGMA_FLOOR = 0.02  # Added to σ where it divides, and so where the diffusion fades out.
_BASIS_RATE = 0.2  # The colour basis learns this much more slowly than the other weights.
_LARGEST_CHANGE = 12.0  # In units of the noise.


class BeltramiNet(Module):
    """A denoiser made of Beltrami steps, which a small convolutional network steers.

    The colours are first turned into a learned basis. In each stage the network looks at the
    current image and gives every channel extra coordinates for its metric, and maps of λ and Δt.
    Then the channels diffuse. No convolution writes to the image.

    A blind network estimates the level and the kind of the noise at each place. Any other network
    has to be given the level.

    Args:
        channels: The number of the image's channels.
        width: The number of the network's features, which have half the image's resolution.
        dilations: One sequence for each stage, with the dilations of that stage's 3×3 convolutions.
        guides: The number of extra coordinates in each channel's metric.
        steps: The number of Beltrami steps in each stage.
        coarse: The number of features at a quarter of the resolution, in all stages but the last.
            Zero means none.
        blind: Whether to add the part that estimates the noise.
        structure: Whether that part also reads local spectra and higher moments, by which it tells
            textures from noise. The pretrained blind networks do.
        ndim: 2 for images, or 3 for volumes. A network for volumes cannot be blind.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
    """

    def __init__(
        self,
        channels: int = 3,
        *,
        width: int = 32,
        dilations: Sequence[Sequence[int]] = ((1, 2, 1), (2, 1), (1,)),
        guides: int = 2,
        steps: int = 2,
        coarse: int = 0,
        blind: bool = False,
        structure: bool = False,
        ndim: int = 2,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.channels = _checks.integer("channels", channels)
        self.width = _checks.integer("width", width)
        self.guides, self.steps, self.backend = _checks.integer("guides", guides), steps, backend
        self.coarse, self.blind = _checks.integer("coarse", coarse, 0), bool(blind)
        self.structure, self.ndim = bool(structure), ndim
        if structure and not blind:
            raise ValueError("structure=True is for a blind network; pass blind=True too")
        if ndim not in ((2,) if blind else (2, 3)):
            raise ValueError(f"ndim must be 2, or 3 for a network that is not blind, got {ndim!r}")
        if not dilations or not all(isinstance(stage, Sequence) for stage in dilations):
            raise ValueError(f"dilations must hold one sequence for each stage, got {dilations!r}")
        self.dilations = tuple(
            tuple(_checks.integer("dilations", d) for d in ds) for ds in dilations
        )
        self.initial_basis: Tensor
        self.register_buffer("initial_basis", torch.empty(channels, channels))
        self.basis_change = nn.Parameter(torch.empty(channels, channels))
        if blind:
            self.estimator = Estimator(channels, self.structure)
            self.describe = Describe(self.estimator.features, width)
        else:
            self.level = nn.Parameter(torch.empty(width, *[1] * ndim))
        self._fill(self._initial_tensors())
        coarser = [coarse] * max(len(dilations) - 1, 1) + [0]
        self.steering = nn.ModuleList()
        for i, stage in enumerate(self.dilations):
            look = CONV[ndim](channels, width, 4 if i else 6, 2)
            self.steering.append(Steering(look, stage, guides + 2, coarser[i], self.blind))
        self.diffusion = nn.ModuleList(
            Diffusion(channels, steps, ndim, backend) for _ in self.dilations
        )

    def _initial_tensors(self) -> dict[str, Tensor]:
        with torch.device("cpu"):
            basis = torch.tensor(OPPONENT) if self.channels == 3 else torch.eye(self.channels)
            values = {"initial_basis": basis, "basis_change": torch.zeros(())}
            if not self.blind and not self.level.is_meta:
                values["level"] = torch.empty(self.level.shape).uniform_(-1, 1)
            return values

    @classmethod
    def pretrained(cls, name: str = "color") -> "BeltramiNet":
        """Load one of the networks that come with the package.

        Args:
            name: "blind_color" (RGB) and "blind_gray" are for any noise. "color" and "gray" are for
                white Gaussian noise with a given σ of up to 75/255, and "volume" is the same for
                grey volumes.

        Returns:
            The network, on the CPU and in evaluation mode.
        """
        file = f"weights/{_checks.choice('name', name, PRETRAINED)}.pt"
        with resources.as_file(resources.files(__package__) / file) as path:
            content = archive.read("model", path)
        with torch.random.fork_rng([]):
            net = cls(**content["module"]["arguments"])
        net.load_state_dict(content["state"])
        return net.eval()

    def forward(self, x: Tensor, sigma: Value | None = None) -> Tensor:
        """Denoise a batch.

        Args:
            x: The noisy images, of shape `(N, C, *spatial)` or `(C, *spatial)`, with values that
                span about [0, 1].
            sigma: The standard deviation of white noise. It is a number, one number for each image,
                or a map that broadcasts to `(N, 1, *spatial)`. A blind network can do without it,
                or take a map with C channels.

        Returns:
            The denoised images, shaped like `x`.
        """
        if (node := recorded(self, x, sigma)) is not None:
            return node
        batch = Batch(x, self.ndim, "x")
        with without_guards(batch.u):
            return batch.restore(self._denoise(batch, sigma))

    def _denoise(self, batch: Batch, sigma: Value | None) -> Tensor:
        image = batch.u
        if image.shape[1] != self.channels:
            raise ValueError(f"x must have {self.channels} channels, got {image.shape[1]}")
        if sigma is None:
            if not self.blind:
                raise TypeError(
                    "sigma must be given, since this network is not blind; those named "
                    "'blind_color' and 'blind_gray' find the noise themselves"
                )
            return self._remove(image, self._find(image))
        if isinstance(sigma, Tensor) and sigma.numel() in (1, image.shape[0]):
            sigma = sigma.reshape(-1, *[1] * (self.ndim + 1))
        if self.blind and isinstance(sigma, Tensor) and sigma.shape[-3:-2] == (self.channels,):
            sigma = torch.cat([batch.parameter("sigma", own) for own in sigma.split(1, -3)], 1)
        else:
            sigma = batch.parameter("sigma", sigma, zero=True)
        if self.blind:
            with full_precision(image):
                noise = self.estimator.white(image, sigma)
            return torch.where(sigma > 0, self._remove(image, noise), image)
        # In units of the noise, one set of weights serves every level.
        unit = sigma + _SIGMA_FLOOR
        level = 8 * every_other(sigma).clamp(max=MAX_SIGMA) - 1
        features = self.level.to(image.dtype) * level
        return image + self._change(image, unit, features, sigma / unit)

    def _find(self, image: Tensor) -> Noise:
        with full_precision(image):
            return self.estimator(image)

    def _remove(self, image: Tensor, noise: Noise) -> Tensor:
        log_unit, features = self.describe(noise)
        unit = enlarge(log_unit.to(image.dtype), CELL, image, "bilinear").exp()
        features = enlarge(features, CELL // 2, every_other(image))
        change = self._change(image, unit, features, unit.new_ones(1, 1, 1, 1))
        # The flow rounds corners off at any β. Where there is no noise, nothing may move.
        return image + change.clamp(-_LARGEST_CHANGE * unit, _LARGEST_CHANGE * unit)

    def _change(self, image: Tensor, unit: Tensor, features: Tensor, fade: Tensor) -> Tensor:
        basis = (self.initial_basis + _BASIS_RATE * self.basis_change).to(image.dtype)
        u = noisy = mix(basis, image)
        sharpness = 1 / unit
        for steer, diffuse in zip(self.steering, self.diffusion, strict=True):
            maps, features = steer(u, sharpness, features)
            u = diffuse(u, noisy, maps, sharpness, fade)
        return mix(inverse(basis), pooled(torch.sub, u, noisy))

    def extra_repr(self) -> str:
        return f"channels={self.channels}, width={self.width}" + ", blind=True" * self.blind
