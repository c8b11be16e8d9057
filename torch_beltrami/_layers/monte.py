"""The MONTE layer."""

import math
import warnings
from collections.abc import Collection

import torch
from torch import Tensor

from .. import _checks, _kernels
from .._equations.monte import MODELS, MonteSettings, monte_operator, nonflat_step
from .._extrapolation import Solution
from .._grid import Grid, Periodic, Spacing
from .._interop import recorded
from .._kernels import reads_as_given
from .._kernels.pytorch.modes import eagerly
from .._schemes.rules import constrained_aos
from .base import Device, UnrolledLayer, positive
from .inputs import Batch


class MONTE(UnrolledLayer):
    r"""Denoising by the method of nonflat time evolution (Kim and Kwon, 2006).

    This is an explicit scheme in which each sample takes its own largest stable time step. A
    constraint ties the result to the noisy image u₀.

    .. math::
        u_t = -Su + R\,(u_0 - u), \quad R = \eta\, \lvert u_0 - u \rvert\, \lvert Su \rvert

    The layer takes a floating-point tensor of shape `(N, C, *spatial)` or `(C, *spatial)`, and
    returns the same shape and type. It filters each channel by itself. The defaults suit values in
    [0, 1].

    Args:
        sigma: The standard deviation σ of the noise, in the units of the data. η starts at 0.4/σ².
        model: The diffusion term S: "itv" (improved total variation), "tv" (total variation),
            "ccad" (convex-concave anisotropic diffusion) or "pm" (Perona–Malik).
        steps: A fixed number of steps, or None to stop each image once it meets `tol`.
        tol: An image stops once no sample changes by more than this in one step.
        ndim: The number of spatial axes: 2 or 3.
        scheme: "explicit" is MONTE itself. "aos" is the method that the paper compares it with.
        dt: The time step of "aos". The explicit scheme does not use it.
        eps: A positive number, in the units of the data, that keeps the gradient magnitude above
            zero.
        q: The exponent of "ccad", from 0 up to but not including 2.
        contrast: The edge threshold K of "pm", in the units of the data.
        max_steps: With `steps=None`, the layer warns and stops after this many steps.
        learn: `("eta",)` to train η, or `()` to keep it fixed.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        checkpoint: Whether to compute each step again in the backward pass, which saves memory.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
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
        periodic: Periodic = False,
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
        self._set_grid(spacing, periodic, ndim)
        self.backend = _checks.choice("backend", backend, _kernels.BACKENDS)

    def forward(self, u: Tensor, observed: Tensor | None = None) -> Tensor:
        """Denoise an image.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            observed: The noisy image u₀, shaped like `u`. The default is `u`.

        Returns:
            The denoised image, shaped like `u`.
        """
        if (node := recorded(self, u, observed)) is not None:
            return node
        if self.steps is None:
            return self.solve(u, observed).value
        batch = Batch(
            u, self.ndim, as_given=self.scheme != "aos" and reads_as_given(u, self.backend)
        )
        noisy = batch.u if observed is None else batch.image("observed", observed)
        result, eta = batch.u, batch.own(self.eta)
        for dtype in batch.step_types(self.steps):
            result = self._call(self._advance, result, noisy, eta, self._grid(batch), dtype)
        return batch.restore(result)

    @eagerly
    def solve(self, u: Tensor, observed: Tensor | None = None) -> Solution:
        """Denoise an image, and report how many steps that took.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            observed: The noisy image u₀, shaped like `u`. The default is `u`.

        Returns:
            A `Solution`. Its residuals are the largest change of each image in each step.
        """
        batch = Batch(u, self.ndim)
        noisy = batch.u if observed is None else batch.image("observed", observed)
        active = torch.ones(len(noisy), dtype=torch.bool, device=noisy.device)
        result = batch.u
        changes: list[Tensor] = []
        for _ in range(self.steps or self.max_steps):
            moved = self._call(self._advance, result, noisy, batch.own(self.eta), self._grid(batch))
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

    def _advance(
        self, u: Tensor, noisy: Tensor, eta: Tensor, grid: Grid, dtype: torch.dtype | None = None
    ) -> Tensor:
        power = self.q if self.model == "ccad" else 1.0
        given, constants = (u, noisy, eta, grid, self.backend), (power, self.eps, self.contrast)
        if self.scheme == "explicit":
            return nonflat_step(*given, self.model, constants, dtype=dtype)
        op = monte_operator(*given, MonteSettings(self.model, *constants))
        return constrained_aos(op, u, u.new_full((), self.dt))

    def extra_repr(self) -> str:
        return self._describe(["eta"], ["model", "steps", "tol", "scheme", "ndim"])


def _largest_change(a: Tensor, b: Tensor) -> Tensor:
    """For each image. On the CPU in pieces, which stay in the cache and need no third image."""
    size = 1 << 16 if a.is_cpu else math.prod(a.shape[1:])
    pieces = zip(a.flatten(1).split(size, 1), b.flatten(1).split(size, 1), strict=True)
    return torch.stack([(x - y).abs_().amax(1) for x, y in pieces]).amax(0)
