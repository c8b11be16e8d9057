"""`AdaptiveBeltrami`: Beltrami steps whose parameters follow the noise nearby."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from .. import _checks
from .._equations.beltrami import beltrami_step
from .._grid import Grid, Periodic
from .._interop import recorded
from .._kernels import BACKENDS
from .._kernels.pytorch.memory import pooled
from .._kernels.pytorch.modes import has_autocast_on, without_guards
from .._layers.base import Device, is_readable
from .._layers.inputs import Batch
from .._module import Module
from .basis import inverse, mix
from .stages import per_channel
from .surroundings import NAMES, surroundings

_STORED = {
    "beta": "log_beta",
    "lam": "log_lam",
    "dt": "log_dt",
    "powers": "powers",
    "gate": "log_gate",
    "basis": "basis_change",
}
_SHARED = 3  # So many leading channels guide all others.
_LONGEST = {1: 50.0, 2: 50.0, 3: 10.0}  # The mean Δt approaches this, by the number of axes.
_LOG_LIMIT = 12.0
# Factors on what is stored, with which one learning rate suits all. They were chosen on SIDD.
_POWER_RATE, _GATE_RATE, _BASIS_RATE = 1.5, 1.5, 0.15


class AdaptiveBeltrami(Module):
    """A small denoiser: Beltrami steps whose β, λ and Δt follow the noise and brightness nearby.

    The channels are turned into a learned basis, in which each has its own parameters and takes its
    edges from the others too. Each parameter is a power law of what is measured around a pixel. A
    gate fades the change out where there is little noise. With three channels and five steps there
    are 123 parameters, and no convolution weights. Nothing is measured from the whole picture.

    It has to be trained, as by `fit`, and `print` then shows what it has learned.

    Args:
        channels: The number of channels.
        steps: The number of steps, each of which has its own β and Δt.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes.
            Only the ratios matter.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        learn: The names of the values that are trained, out of "beta", "lam", "dt", "powers",
            "gate" and "basis".
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
    """

    log_beta: Tensor
    log_lam: Tensor
    log_dt: Tensor
    powers: Tensor
    log_gate: Tensor
    basis_change: Tensor

    def __init__(
        self,
        channels: int = 3,
        steps: int = 5,
        *,
        ndim: int = 2,
        spacing: float | Sequence[float] | None = None,
        periodic: Periodic = False,
        learn: Collection[str] = tuple(_STORED),
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.channels = _checks.integer("channels", channels)
        self.steps, self.ndim = _checks.integer("steps", steps), ndim
        self.spacing = _checks.spacing(spacing, ndim)
        self.periodic = _checks.periodic(periodic, ndim)
        names = (learn,) if isinstance(learn, str) else learn
        self.learn = tuple(_checks.choice("learn", name, _STORED) for name in names)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        dtype = _checks.working_dtype(dtype or torch.get_default_dtype())
        first = self._initial_tensors()
        for name, stored in _STORED.items():
            value = torch.tensor(first[stored].tolist(), device=device, dtype=dtype)
            if name in self.learn:
                self.register_parameter(stored, nn.Parameter(value))
            else:
                self.register_buffer(stored, value)

    def _initial_tensors(self) -> dict[str, Tensor]:
        """Chroma counts for less in the metric, and diffuses for longer."""
        steps, channels = self.steps, self.channels
        with torch.device("cpu"):
            chroma = (torch.arange(channels) > 0).double().expand(steps, -1)
            guides = chroma[:, None, : _SHARED + 1].expand(-1, channels, -1)
            powers, gate = torch.zeros(3, channels, len(NAMES)), torch.zeros(len(NAMES) + 1)
            powers[0, :, 0], powers[2, :, 0], gate[-1] = -1 / _POWER_RATE, 1 / _POWER_RATE, 1
            return {
                "log_beta": 3 - 0.7 * guides,
                "log_lam": torch.full_like(chroma[0], -3),
                "log_dt": chroma - (self.ndim - 2),
                "powers": powers,
                "log_gate": gate,
                "basis_change": torch.zeros(channels, channels),
            }

    def _is_precise(self, name: str) -> bool:
        return True

    def _basis(self) -> Tensor:
        """At first that of the cosine transform: for RGB, luminance and two opponent colours."""
        change, channels = self.basis_change, self.channels
        counts = torch.arange(channels, device=change.device).to(change.dtype)
        waves = (counts[:, None] * (counts + 0.5) * (math.pi / channels)).cos()
        return waves * (1 + counts.clamp(max=1)).sqrt()[:, None] / channels + _BASIS_RATE * change

    def _lengths(self) -> Tensor:
        """Each step's Δt, as a multiple of its channel's mean."""
        return self.steps * self.log_dt.softmax(0)

    def forward(self, x: Tensor) -> Tensor:
        """Denoise a batch.

        Args:
            x: The noisy images, of shape `(N, C, *spatial)` or `(C, *spatial)`, with values that
                span about [0, 1].

        Returns:
            The denoised images, shaped like `x`.
        """
        if (node := recorded(self, x)) is not None:
            return node
        batch = Batch(x, self.ndim, "x")
        if (image := batch.u).shape[1] != self.channels:
            raise ValueError(f"x must have {self.channels} channels, got {image.shape[1]}")
        grid = Grid(tuple(h / min(self.spacing) for h in self.spacing), None, self.periodic)
        with without_guards(image):
            basis, around = self._basis().to(image), surroundings(image, grid)
            noisy = _linear(basis, None, image)
            change = pooled(torch.sub, self._diffused(noisy, around, grid), noisy)
            gate = _GATE_RATE * self.log_gate[None]
            share = _linear(gate[:, :-1], gate[:, -1], around).sigmoid()
            return batch.restore(image.addcmul(_linear(inverse(basis), None, change), share))

    def _diffused(self, noisy: Tensor, around: Tensor, grid: Grid) -> Tensor:
        """Each channel is an image of the batch."""

        def planes(x: Tensor) -> Tensor:
            return x.flatten(0, 1).unsqueeze(1)

        def power_law(i: int, logs: Tensor | None) -> Tensor:
            logs = _linear(_POWER_RATE * self.powers[i], logs, around)
            return pooled(torch.clamp, logs, -_LOG_LIMIT, _LOG_LIMIT)

        longest, u = _LONGEST[self.ndim], noisy
        beta = pooled(torch.exp, power_law(0, None))
        lam = pooled(torch.exp, power_law(1, self.log_lam))
        share = pooled(torch.sigmoid, power_law(2, self.log_dt.mean(0) - math.log(longest)))
        weights = per_channel(self.log_beta.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp(), u)
        lengths = per_channel(longest * self._lengths(), u)
        for weight, length in zip(weights.unbind(), lengths.unbind(), strict=True):
            guide = u[:, None, :_SHARED]
            if self.channels > _SHARED:
                leading = guide.expand(-1, self.channels, *guide.shape[2:])
                guide = pooled(torch.cat, [leading, u[:, :, None]], 2)
            guide = pooled(torch.mul, guide, weight).flatten(0, 1)
            values = map(planes, (beta, lam, pooled(torch.mul, share, length)))
            how = grid, self.backend, "douglas", "one_sided", 0.0
            u = beltrami_step(planes(u), planes(noisy), guide, *values, *how).view_as(u)
        return u

    def extra_repr(self) -> str:
        settings = f"channels={self.channels}, steps={self.steps}, ndim={self.ndim}"
        settings += f", spacing={self.spacing}" * (len(set(self.spacing)) > 1)
        settings += f", periodic={self.periodic}" * any(self.periodic)
        if not all(is_readable(getattr(self, name, None)) for name in _STORED.values()):
            return settings

        def row(title: str, values: Tensor) -> str:
            return f"{title:<34}" + "".join(f"{round(x, 6):9.3g}" for x in values.tolist())

        lines, longest = [settings], _LONGEST[self.ndim]
        dt = longest * (self.log_dt.mean(0) - math.log(longest)).sigmoid() * self._lengths()
        for i in range(min(self.channels, _SHARED)):
            lines += [
                row(f"channel {i} is the mixture", self._basis()[i]),
                row("  beta in each step", self.log_beta[:, i].exp().norm(dim=1)),
                row("  dt in each step", dt[:, i]),
                row("  lam", self.log_lam[i, None].exp()),
            ]
        lines.append("Those are for a noise of 0.05. Mean powers in beta, lam, dt and the gate:")
        powers = [_POWER_RATE * self.powers.mean(1), _GATE_RATE * self.log_gate[None, :-1]]
        return "\n".join([*lines, *map(row, (f"  of the {x}" for x in NAMES), torch.cat(powers).T)])


def _linear(matrix: Tensor, bias: Tensor | None, maps: Tensor) -> Tensor:
    """An affine map of the channels, which autocast leaves in full precision."""
    if has_autocast_on(maps.device.type):  # It would round a matrix product, or its gradient.
        mixed = mix(matrix, maps)
        return mixed if bias is None else mixed + per_channel(bias, maps)
    operands = matrix.to(maps).expand(maps.shape[0], -1, -1), maps.flatten(2)
    result = torch.bmm(*operands) if bias is None else bias.to(maps)[:, None].baddbmm(*operands)
    return result.unflatten(2, maps.shape[2:])
