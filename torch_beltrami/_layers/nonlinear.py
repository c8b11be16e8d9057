"""The nonlinear diffusion layer."""

from __future__ import annotations  # PyTorch 2.6 fails to trace a repeated union otherwise.

import math
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from .. import _checks
from .._equations import nonlinear
from .._equations.contrast import gain
from .._equations.nonlinear import DIFFUSIVITIES, Diffusivity
from .._grid import Spacing, current
from .._interop import fx_leaf, recorded
from .._kernels import BACKENDS
from .._schemes.rules import NONLINEAR_SCHEMES
from .base import Device, Initial, Solver, UnrolledLayer, last, positive, step_index
from .inputs import Batch, Value
from .stability import check_explicit


class NonlinearDiffusion(UnrolledLayer):
    """Unrolled steps of u_t = div(g ∇u), with the splittings of Barash et al. (2003).

    The channels share one diffusivity g(s), where s = Σₐ |∇uₐ|² / contrast². Takes
    `(N, C, *spatial)` or `(C, *spatial)`. The defaults suit images in [0, 1].

    Args:
        contrast: Gradients above this count as edges.
        dt: The time step.
        steps: How many steps `forward` takes.
        diffusivity: "weickert", "perona_malik", "exponential", "charbonnier", "you", or a
            function or module from s to g.
        presmooth: The deviation of a Gaussian applied before s is measured.
        scheme: "aos", "lod", "strang", "afi", "adi", "explicit", "dufort_frankel", or in 1-D
            "crank_nicolson". Here "lod" and "aos" are the backward-Euler forms.
        edge_dt: A second time step, for where s ≥ 1: the multiple-timestep method.
        learn: Which of "contrast", "dt" and "edge_dt" are parameters.

    The other arguments are those of `BeltramiDiffusion`.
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
        self._set_spacing(spacing, ndim)
        self.scheme = _checks.choice("scheme", scheme, NONLINEAR_SCHEMES)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        self.presmooth = _checks.number("presmooth", presmooth, zero=True)
        if not callable(diffusivity):
            _checks.choice("diffusivity", diffusivity, DIFFUSIVITIES)
        self.diffusivity = diffusivity
        if scheme == "crank_nicolson" and ndim != 1:
            raise ValueError(f"scheme='crank_nicolson' needs ndim=1, got {ndim}; use scheme='adi'")
        self._check_steps()

    def _check_steps(self, dt: Value | None = None) -> None:
        if self.scheme == "explicit":
            check_explicit("dt", self._largest("dt", dt), self._first_spacing)
            check_explicit("edge_dt", self._largest("edge_dt"), self._first_spacing)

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
        """Take all steps. The keywords work as in `BeltramiDiffusion.forward`."""
        given = {"guide": guide, "contrast": contrast, "dt": dt, "mask": mask}
        if (node := recorded(self, u, **given)) is not None:
            return node
        if solver is not None:
            return solver(self, u, **given)
        batch = self._batch(u, mask)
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
        """Take one step. "dufort_frankel" and "crank_nicolson" use the image before, `previous`."""
        batch, indices = self._batch(u, mask), step_index(index, self.steps)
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
        """The input and the result of every step: `(steps + 1, *u.shape)`."""
        batch = self._batch(u, mask)
        images = self._unroll(batch, None, guide, contrast, dt, range(self.steps))
        return torch.stack([u, *map(batch.restore, images)])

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
        u, spacing = batch.u, current(self.spacing, batch.u)
        radii = [math.ceil(4 * self.presmooth / h) for h in self._first_spacing]
        options = (self.scheme, self.diffusivity, self.presmooth, radii, spacing, self.backend)
        method = nonlinear.Method(*options)
        given = {"contrast": contrast, "dt": dt, "edge_dt": None}
        names = [name for name in given if name in self._initial]
        schedules = [self._schedule(batch, name, given[name], indices) for name in names]
        if dt is not None:
            self._check_steps(dt)
        if self.normalize:
            factor = gain(u if guide is None else guide, batch.mask, self.backend)
            schedules[0] = [x / factor for x in schedules[0]]
        for values in zip(*schedules, strict=True):
            moved = self._call(nonlinear.step, u, previous, guide, values, batch.mask, method)
            u, previous = moved, u
            yield u

    def extra_repr(self) -> str:
        names = ["steps", "scheme", "presmooth", "ndim"]
        names += ["diffusivity"] if isinstance(self.diffusivity, str) else []
        return self._describe(list(self._initial), names)
