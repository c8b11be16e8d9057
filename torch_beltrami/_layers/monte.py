"""The MONTE layer."""

import math
import warnings
from collections.abc import Collection

import torch
from torch import Tensor

from .. import _checks, _kernels
from .._equations.monte import MODELS, MonteSettings, step
from .._extrapolation import Solution
from .._grid import Spacing, current
from .._interop import recorded
from .._kernels.pytorch.modes import eagerly
from .base import Device, UnrolledLayer, positive
from .inputs import Batch


class MONTE(UnrolledLayer):
    """Denoising by the method of nonflat time evolution (Kim and Kwon, 2006).

    An explicit scheme in which each sample takes its own largest stable step, tied to the noisy
    image u₀ by R = η |u₀ − u| |Su|. Channels are filtered independently. Takes
    `(N, C, *spatial)` or `(C, *spatial)`. The defaults suit images in [0, 1].

    Args:
        sigma: The deviation of the noise. η starts at 0.4/σ².
        model: The diffusion term S: "itv", "tv", "ccad" or "pm".
        steps: A fixed number of steps, or None to stop each image at `tol`.
        tol: Stop once no sample changes by more than this in a step.
        ndim: 2 or 3 spatial axes.
        scheme: "explicit", or the paper's comparator "aos", which steps by `dt`.
        eps: Keeps the gradient's magnitude above zero.
        q: The exponent of "ccad", from 0 up to but not including 2.
        contrast: The K of "pm".
        max_steps: With `steps=None`, warn and stop after this many.
        learn: `("eta",)` or `()`.

    The other arguments are those of `BeltramiDiffusion`.
    """

    eta = positive("eta", "η.")

    def __init__(
        self,
        sigma: float,
        *,
        model: str = "itv",
        steps: int | None = None,
        tol: float = 0.01,
        ndim: int = 2,
        scheme: str = "explicit",
        dt: float = 0.4,
        eps: float = 0.01,
        q: float = 1.5,
        contrast: float = 0.1,
        max_steps: int = 200,
        learn: Collection[str] = ("eta",),
        spacing: float | Spacing | None = None,
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sigma = _checks.number("sigma", sigma)
        super().__init__({"eta": 0.4 / sigma**2}, learn, None, checkpoint, device, dtype)
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2 or 3, got {ndim!r}")
        if _checks.number("q", q, zero=True) >= 2:
            raise ValueError(f"q must be at least 0 and below 2, got {q!r}")
        self.sigma, self.q, self.ndim = sigma, float(q), ndim
        self.model = _checks.choice("model", model, MODELS)
        self.steps = None if steps is None else _checks.integer("steps", steps)
        self.tol = _checks.number("tol", tol, zero=True)
        self.scheme = _checks.choice("scheme", scheme, ("explicit", "aos"))
        self.dt, self.eps = _checks.number("dt", dt), _checks.number("eps", eps)
        self.contrast = _checks.number("contrast", contrast)
        self.max_steps = _checks.integer("max_steps", max_steps)
        self._set_spacing(spacing, ndim)
        self.backend = _checks.choice("backend", backend, _kernels.BACKENDS)

    def forward(self, u: Tensor, observed: Tensor | None = None) -> Tensor:
        """Denoise `observed`, by default `u` itself, starting from `u`."""
        if (node := recorded(self, u, observed)) is not None:
            return node
        if self.steps is None:
            return self.solve(u, observed).value
        batch = Batch(u, self.ndim)
        noisy = batch.u if observed is None else batch.image("observed", observed)
        result = batch.u
        for _ in range(self.steps):
            result = self._call(self._advance, result, noisy, self.eta)
        return batch.restore(result)

    @eagerly
    def solve(self, u: Tensor, observed: Tensor | None = None) -> Solution:
        """As `forward`. The residuals are the largest change of each image in each step."""
        batch = Batch(u, self.ndim)
        noisy = batch.u if observed is None else batch.image("observed", observed)
        active = torch.ones(len(noisy), dtype=torch.bool, device=noisy.device)
        result = batch.u
        changes: list[Tensor] = []
        for _ in range(self.steps or self.max_steps):
            moved = self._call(self._advance, result, noisy, self.eta)
            change = _largest_change(moved.detach(), result.detach())
            if self.steps is None and not active.all():  # Those that have stopped stay.
                moved[~active] = result[~active]
                change = torch.where(active, change, changes[-1])
            result, active = moved, active & (change > self.tol)
            changes.append(change)
            if self.steps is None and not active.any():
                break
        if self.steps is None and active.any():
            warnings.warn(
                f"MONTE did not reach tol={self.tol} in max_steps={self.max_steps}; "
                "are sigma, eps and tol in the units of the data?",
                RuntimeWarning,
                stacklevel=2,
            )
        converged = changes[-1] <= self.tol
        return Solution(batch.restore(result), len(changes), torch.stack(changes), converged)

    def _advance(self, u: Tensor, noisy: Tensor, eta: Tensor) -> Tensor:
        power = self.q if self.model == "ccad" else 1.0
        settings = MonteSettings(self.model, power, self.eps, self.contrast)
        tensors = (u, noisy, eta.to(u).reshape([1] * u.ndim))
        dt = self.dt if self.scheme == "aos" else None
        return step(tensors, dt, settings, current(self.spacing, u), self.backend)

    def extra_repr(self) -> str:
        return self._describe(["eta"], ["model", "steps", "tol", "scheme", "ndim"])


def _largest_change(a: Tensor, b: Tensor) -> Tensor:
    """For each image. On the CPU in pieces, which stay in the cache and need no third image."""
    size = 1 << 16 if a.is_cpu else math.prod(a.shape[1:])
    pieces = zip(a.flatten(1).split(size, 1), b.flatten(1).split(size, 1), strict=True)
    return torch.stack([(x - y).abs_().amax(1) for x, y in pieces]).amax(0)
