"""The Beltrami layer."""

from __future__ import annotations  # PyTorch 2.6 fails to trace a repeated union otherwise.

from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from .. import _checks
from .._equations.beltrami import Method
from .._equations.fidelity import L2, Fidelity
from .._grid import Spacing
from .._interop import fx_leaf, recorded
from .._kernels import takes_channels_last
from .base import Device, Initial, Solver, UnrolledLayer, last, positive, step_index
from .beltrami_flow import Flow, check_fidelity, has_fidelity, make_method
from .inputs import Batch, Value
from .stability import check_beltrami


class BeltramiDiffusion(UnrolledLayer):
    """Unrolled steps of the Beltrami flow (Rosman, Dascal, Tai and Kimmel, 2011).

        u_t = [div(√g G⁻¹ ∇u) + 2λ(F − u)] / √g,    G = I + β² Σₐ ∇uₐ ∇uₐᵀ,    g = det G

    Takes `(N, C, *spatial)` or `(C, *spatial)` and returns the same shape and dtype. The
    defaults suit images in [0, 1].

    Args:
        beta: Differences above about 1/β count as edges.
        lam: The weight of the fidelity term, which ties the result to the observed image. Zero
            means that there is no such term, and is not learned.
        dt: The time step.
        steps: How many steps `forward` takes.
        scheme: "douglas", "lod", "aos" or "explicit".
        stencil: "one_sided", or the paper's "central", which cannot see single-pixel noise.
        learn: Which of "beta", "lam" and "dt" are parameters.
        per_step: Give each step its own values. They may then start from sequences.
        normalize: Rescale what the metric sees, image by image, to the contrast of a photograph
            in [0, 1]. The default β then suits any scale and any number of channels.
        groups: As in `nn.Conv2d`. Each group of channels has its own metric and its own values.
        fidelity: `L2()`, the default, `Charbonnier()` or `Blur(kernel)`.
        ndim: The number of spatial axes, 1 to 3.
        spacing: The sample distance of each axis, in the tensor's order. An `nn.Parameter` is
            learned, on the PyTorch path.
        checkpoint: Recompute steps in the backward pass, to save memory.
        backend: "auto", "torch", "numba" or "triton".
    """

    _expects_gaps = True  # A network's maps of λ are never zero, so it saves the search for them.

    beta = positive("beta", "β.")
    lam = positive("lam", "λ, which may be zero.", lambda layer: torch.zeros_like(layer.beta))
    dt = positive("dt", "Δt.")

    def __init__(
        self,
        beta: Initial = 30.0,
        lam: Initial = 0.0,
        dt: Initial = 1.0,
        steps: int = 5,
        *,
        scheme: str = "douglas",
        stencil: str = "one_sided",
        learn: Collection[str] = ("beta", "lam", "dt"),
        per_step: bool = False,
        normalize: bool = False,
        groups: int = 1,
        fidelity: Fidelity | None = None,
        ndim: int = 2,
        spacing: float | Spacing | None = None,
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        steps = _checks.integer("steps", steps)
        method = make_method(scheme, stencil, ndim, spacing, backend)
        check_fidelity(fidelity)
        _checks.required(beta=beta, dt=dt)
        values = {"beta": beta, "lam": None if _is_zero(lam) else lam, "dt": dt}
        super().__init__(
            values, learn, steps if per_step else None, checkpoint, device, dtype, groups
        )
        self.steps, self.ndim, self.normalize = steps, ndim, bool(normalize)
        self.scheme, self.stencil, _, self.backend = method
        self._set_spacing(method.spacing, ndim)
        self.fidelity = L2() if fidelity is None else fidelity
        self._check_steps()

    def _check_steps(
        self, lam: Value | None = None, dt: Value | None = None, guided: bool = False
    ) -> None:
        weight = self._largest("lam", lam) if type(self.fidelity) is L2 else 0.0
        check_beltrami(self.scheme, self._largest("dt", dt), self._first_spacing, weight, guided)

    def forward(
        self,
        u: Tensor,
        observed: Tensor | None = None,
        *,
        guide: Tensor | None = None,
        beta: Value | None = None,
        lam: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
        solver: Solver | None = None,
    ) -> Tensor:
        """Take all steps.

        Args:
            u: The image to start from.
            observed: F, by default `u`.
            guide: Gives the metric in place of `u`, with any number of channels.
            beta, lam, dt: Replace the layer's own. Each is a number, or a tensor that
                broadcasts to `(N, 1, *spatial)`. Where `lam` is zero, the image is inpainted,
                and `u` and `observed` may hold NaN.
            mask: Boolean, `(N, 1, *spatial)`, true where the image is. Nothing flows across its
                edge. What lies outside, even NaN, affects nothing and comes back as it was.
            solver: Called as `solver(layer, u, **keywords)` in place of the fixed number of steps.
                `RRE` enters this way, so that hooks and wrappers see its iteration as one call.
        """
        given = {"guide": guide, "beta": beta, "lam": lam, "dt": dt, "mask": mask}
        if (node := recorded(self, u, observed, **given)) is not None:
            return node
        if solver is not None:
            return solver(self, u, **given)
        batch = self._input(u, guide, mask)
        images = self._unroll(batch, observed, guide, (beta, lam, dt), range(self.steps))
        return batch.restore(last(images))

    @fx_leaf
    def step(
        self,
        u: Tensor,
        observed: Tensor | None = None,
        *,
        guide: Tensor | None = None,
        beta: Value | None = None,
        lam: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
        index: int = 0,
    ) -> Tensor:
        """Take one step: with `per_step`, step number `index`."""
        batch, indices = self._input(u, guide, mask), step_index(index, self.steps)
        return batch.restore(last(self._unroll(batch, observed, guide, (beta, lam, dt), indices)))

    @fx_leaf
    def trajectory(
        self,
        u: Tensor,
        observed: Tensor | None = None,
        *,
        guide: Tensor | None = None,
        beta: Value | None = None,
        lam: Value | None = None,
        dt: Value | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The input and the result of every step: `(steps + 1, *u.shape)`."""
        batch = self._batch(u, mask)
        images = self._unroll(batch, observed, guide, (beta, lam, dt), range(self.steps))
        return torch.stack([u, *map(batch.restore, images)])

    def _input(self, u: Tensor, guide: Tensor | None, mask: Tensor | None) -> Batch:
        plain = guide is None and mask is None and self.groups == 1 and self.ndim == 2
        plain = plain and self.scheme == "douglas" and type(self.fidelity) is L2
        return Batch(
            u, self.ndim, "u", self.groups, mask, plain and takes_channels_last(u, self.backend)
        )

    def _unroll(
        self,
        batch: Batch,
        observed: Tensor | None,
        guide: Tensor | None,
        given: tuple[Value | None, ...],
        indices: Sequence[int],
    ) -> Iterator[Tensor]:
        method = Method(self.scheme, self.stencil, self.spacing, self.backend)
        lam = given[1] if self._expects_gaps else None
        flow = Flow(batch, observed, guide, self.fidelity, method, lam)
        u = flow.start
        betas = self._schedule(batch, "beta", given[0], indices, zero=True)
        tied = "lam" in self._initial if given[1] is None else has_fidelity(given[1])
        lams = (
            self._schedule(batch, "lam", given[1], indices, True) if tied else [None] * len(betas)
        )
        if self.normalize:
            gain = flow.gain()
            betas = [gain * beta for beta in betas]
        dts = self._schedule(batch, "dt", given[2], indices)
        if guide is not None or given[1] is not None or given[2] is not None:
            self._check_steps(given[1], given[2], guide is not None)
        for values in zip(betas, lams, dts, strict=True):
            u = self._call(flow.step, u, *values)
            yield u

    def extra_repr(self) -> str:
        return self._describe(["beta", "lam", "dt"], ["steps", "scheme", "stencil", "ndim"])


def _is_zero(value: Initial) -> bool:
    value = value.tolist() if hasattr(value, "tolist") else value
    values = value if isinstance(value, list | tuple) else [value]
    return all(_checks.number("lam", x, zero=True) == 0 for x in values)
