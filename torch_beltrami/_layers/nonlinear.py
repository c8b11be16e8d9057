"""The nonlinear diffusion layer."""

from __future__ import annotations  # PyTorch 2.6 fails to trace a repeated union otherwise.

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations import nonlinear
from .._equations.contrast import gain
from .._equations.nonlinear import DIFFUSIVITIES, Diffusivity
from .._grid import Periodic, Spacing
from .._interop import fx_leaf, recorded
from .._kernels import BACKENDS, reads_as_given
from .._schemes.rules import NONLINEAR_SCHEMES
from .base import Device, Initial, Iteration, Solver, UnrolledLayer, last, positive, step_index
from .inputs import Batch, Value
from .stability import check, explicit_limit

_LEAST = 1e-9  # It stands for a contrast of zero, by which a step cannot divide.


class NonlinearDiffusion(UnrolledLayer):
    r"""Unrolled steps of Perona–Malik diffusion, with the splittings of Barash et al. (2003).

    The diffusion stops at edges, and can sharpen them. All channels share one diffusivity.

    .. math::
        u_t = \operatorname{div}(g(s)\, \nabla u),
        \quad s = \sum_a \lvert \nabla u_a \rvert^2 / \mathrm{contrast}^2

    The layer takes a floating-point tensor of shape `(N, C, *spatial)` or `(C, *spatial)`, and
    returns the same shape and type. The defaults suit values in [0, 1].

    Args:
        contrast: Gradient magnitudes above this count as edges. It is positive, and in the units of
            the data.
        dt: The time step Δt, which is positive. In flat regions the layer blurs like a Gaussian
            with a standard deviation of √(2 · steps · Δt).
        steps: The number of steps that `forward` takes, at least 1.
        diffusivity: The function g: "weickert", "perona_malik", "exponential", "charbonnier",
            "you", or your own function or module from s to g.
        presmooth: The standard deviation of a Gaussian that is applied before the gradient is
            measured. Zero applies none.
        scheme: "aos", "lod", "strang", "afi", "adi", "explicit", "dufort_frankel", or for one axis
            "crank_nicolson". The first four use backward Euler, and keep the range of the values at
            any Δt.
        ndim: The number of spatial axes: 1, 2 or 3.
        edge_dt: A second time step for the places where s ≥ 1, as in the paper's multiple-timestep
            method. None uses `dt` everywhere.
        learn: The names of the values that are trained, out of "contrast", "dt" and "edge_dt".
        per_step: Whether each step has its own parameters. Their initial values may then be
            sequences with one entry for each step.
        normalize: Whether to measure edges relative to each image's own contrast. The defaults then
            suit any range of values and any number of channels, as inside a network.
        groups: The number of groups of channels, as in `nn.Conv2d`. Each group has its own edges
            and its own parameters.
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

    contrast = positive("contrast", "The gradient above which there is an edge.")
    dt = positive("dt", "Δt.")
    edge_dt = positive("edge_dt", "Δt at edges.", lambda layer: layer.dt)

    def __init__(
        self,
        contrast: Initial = 0.04,
        dt: Initial = 1.0,
        steps: int = 5,
        *,
        diffusivity: str | Diffusivity = "weickert",
        presmooth: float = 0.0,
        scheme: str = "aos",
        ndim: int = 2,
        edge_dt: Initial | None = None,
        learn: Collection[str] = ("contrast", "dt", "edge_dt"),
        per_step: bool = False,
        normalize: bool = False,
        groups: int = 1,
        spacing: float | Spacing | None = None,
        periodic: Periodic = False,
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        steps = _checks.integer("steps", steps)
        values = {"contrast": contrast, "dt": dt, "edge_dt": edge_dt}
        _checks.required(contrast=contrast, dt=dt)
        super().__init__(
            values, learn, steps if per_step else None, checkpoint, device, dtype, groups
        )
        self.steps, self.ndim, self.normalize = steps, ndim, bool(normalize)
        self._set_grid(spacing, periodic, ndim)
        self.scheme = _checks.choice("scheme", scheme, NONLINEAR_SCHEMES)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        self.presmooth = _checks.number("presmooth", presmooth, zero=True)
        if not callable(diffusivity):
            _checks.choice("diffusivity", diffusivity, DIFFUSIVITIES)
        self.diffusivity = diffusivity
        if scheme == "crank_nicolson" and ndim != 1:
            raise ValueError(f"scheme='crank_nicolson' needs ndim=1, got {ndim}; use scheme='adi'")
        self._note_values()

    def _check_steps(self, dt: Value | None = None) -> None:
        if self.scheme == "explicit":
            limit = explicit_limit(self._first_spacing, remedy="choose scheme='aos'")
            check("dt", self._largest("dt", dt), limit, self._warned)
            check("edge_dt", self._largest("edge_dt"), limit, self._warned)

    def forward(
        self,
        u: Tensor,
        *,
        guide: Tensor | None = None,
        contrast: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
        solver: Solver | None = None,
    ) -> Tensor:
        """Take all steps.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            guide: An image whose edges are used in place of those of `u`. It has the same size, and
                any number of channels. With `groups`, each group takes its part of those channels,
                or all of them if `groups` does not divide their number.
            contrast: Replaces the layer's contrast for this call. It is a number, or a tensor that
                broadcasts to `(N, 1, *spatial)` and is not negative.
            dt: Replaces the layer's Δt for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *spatial)` and is not negative.
            mask: A boolean tensor of shape `(N, 1, *spatial)` that is true where the image is.
                Nothing flows across its border. Samples outside it, even NaN, affect nothing and
                are returned unchanged.
            solver: A function that is called as `solver(layer, u, **keywords)` in place of the
                fixed number of steps. `RRE` uses it, so that hooks see the whole iteration as one
                call.

        Returns:
            The smoothed image, shaped like `u`.
        """
        given = {"guide": guide, "contrast": contrast, "dt": dt, "mask": mask}
        if (node := recorded(self, u, **given)) is not None:
            return node
        if solver is not None:
            return solver(self, u, **given)
        batch = self._input(u, mask)
        return batch.restore(
            last(self._unroll(batch, None, guide, contrast, dt, range(self.steps)))
        )

    @fx_leaf
    def step(
        self,
        u: Tensor,
        *,
        guide: Tensor | None = None,
        contrast: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
        previous: Tensor | None = None,
        index: int = 0,
    ) -> Tensor:
        """Take one step.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            guide: As in `forward`.
            contrast: As in `forward`.
            dt: As in `forward`.
            mask: As in `forward`.
            previous: The image one step before `u`. Only "dufort_frankel" and "crank_nicolson" use
                it.
            index: With `per_step`, the number of the step whose parameters are used, counted from
                zero.

        Returns:
            The next image, shaped like `u`.
        """
        batch, indices = self._input(u, mask), step_index(index, self.steps)
        previous = None if previous is None else batch.image("previous", previous)
        return batch.restore(last(self._unroll(batch, previous, guide, contrast, dt, indices)))

    @fx_leaf
    def trajectory(
        self,
        u: Tensor,
        *,
        guide: Tensor | None = None,
        contrast: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Take all steps, and keep the image after each.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            guide: As in `forward`.
            contrast: As in `forward`.
            dt: As in `forward`.
            mask: As in `forward`.

        Returns:
            The input and the result of every step, of shape `(steps + 1, *u.shape)`.
        """
        batch = self._batch(u, mask)
        images = self._unroll(batch, None, guide, contrast, dt, range(self.steps))
        return torch.stack([u, *map(batch.restore, images)])

    def iteration(self, observed: Tensor, start: Tensor, **keywords: Any) -> Iteration:
        """As `BeltramiDiffusion.iteration`."""
        return start, partial(self.step, **keywords)

    def _input(self, u: Tensor, mask: Tensor | None) -> Batch:
        fused = nonlinear.is_fused(self.scheme, self.diffusivity)
        return self._batch(u, mask, as_given=fused and reads_as_given(u, self.backend))

    def _unroll(
        self,
        batch: Batch,
        previous: Tensor | None,
        guide: Tensor | None,
        contrast: Value | None,
        dt: Value | None,
        indices: Sequence[int],
    ) -> Iterator[Tensor]:
        guide = None if guide is None else batch.image("guide", guide, channels="any")
        u, grid = batch.u, self._grid(batch)
        radii = [math.ceil(4 * self.presmooth / h) for h in self._first_spacing]
        how = (
            grid,
            self.backend,
            nonlinear.Method(self.scheme, self.diffusivity, self.presmooth, radii),
        )
        given = {"contrast": contrast, "dt": dt, "edge_dt": None}
        names = [name for name in given if name in self._initial]
        schedules = [self._schedule(batch, name, given[name], indices) for name in names]
        self._check_steps(dt)
        if isinstance(contrast, Tensor):
            schedules[0] = [schedules[0][0].where(schedules[0][0] != 0, _LEAST)] * len(indices)
        if self.normalize:
            factor = gain(u if guide is None else guide, grid, self.backend)
            schedules[0] = [x / factor for x in schedules[0]]
        for *values, dtype in zip(*schedules, batch.step_types(len(indices)), strict=True):
            u, previous = self._call(nonlinear.step, u, previous, guide, values, *how, dtype), u
            yield u

    def extra_repr(self) -> str:
        names = ["steps", "scheme", "presmooth", "ndim"]
        names += ["diffusivity"] if isinstance(self.diffusivity, str) else []
        return self._describe(list(self._initial), names)
