"""The Beltrami layer."""

from __future__ import annotations  # PyTorch 2.6 fails to trace a repeated union otherwise.

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._equations.fidelity import L2, Fidelity
from .._grid import Periodic, Spacing
from .._interop import fx_leaf, recorded
from .._kernels import reads_as_given, takes_channels_last
from .._kernels.pytorch.modes import in_forward_mode
from .base import Device, Initial, Iteration, Solver, UnrolledLayer, last, positive, step_index
from .beltrami_flow import (
    Flow,
    Method,
    has_fidelity,
    is_fused,
    make_method,
    warn_of_unused,
    without_gaps,
)
from .inputs import Batch, Value
from .stability import GUIDED, beltrami_limit, check


class BeltramiDiffusion(UnrolledLayer):
    r"""Unrolled steps of the Beltrami flow (Rosman, Dascal, Tai and Kimmel, 2011).

    The flow treats the image as a surface and shrinks its area. That smooths noise, and keeps edges
    aligned across the channels.

    .. math::
        u_t = \frac{\operatorname{div}(\sqrt{g}\, G^{-1} \nabla u) + 2\lambda (F - u)}{\sqrt{g}},
        \quad G = I + \beta^2 \sum_a \nabla u_a \nabla u_a^\top, \quad g = \det G

    The layer takes a floating-point tensor of shape `(N, C, *spatial)` or `(C, *spatial)`, and
    returns the same shape and type. The defaults suit values in [0, 1]. You can read and assign
    `layer.beta`, `layer.lam` and `layer.dt`; they are stored as logarithms.

    Args:
        beta: β, which is positive. Differences between neighbours above about 1/β count as edges,
            so β is in the inverse units of the data.
        lam: λ, the weight of the fidelity term that pulls the result towards the observed image.
            Zero means that there is no such term, and λ is then not learned.
        dt: The time step Δt, which is positive. In flat regions the layer blurs like a Gaussian
            with a standard deviation of √(2 · steps · Δt).
        steps: The number of steps that `forward` takes, at least 1.
        scheme: "douglas" is LOD splitting of the increment, whose steady state is exact at any Δt.
            "implicit" is backward Euler. It costs more, but is stable at any Δt and with any guide,
            and has the same steady state. "lod" and "aos" are the splittings of Rosman et al., for
            one or two axes. "explicit" is forward Euler. "aos" is stable up to Δt = 1.37, and
            "explicit" up to 1/(2 · ndim + λ).
        stencil: How the metric measures gradients: "one_sided", or "central" as in the paper.
            Central differences cannot see noise in single pixels.
        learn: The names of the values that are trained, out of "beta", "lam" and "dt". The others
            are buffers.
        per_step: Whether each step has its own parameters. Their initial values may then be
            sequences with one entry for each step.
        normalize: Whether to measure edges relative to each image's own contrast. The defaults then
            suit any range of values and any number of channels, as inside a network.
        groups: The number of groups of channels, as in `nn.Conv2d`. Each group has its own edges
            and its own parameters.
        fidelity: The fidelity term: `L2()`, which is the default, `Charbonnier()`, `Blur(kernel)`
            or your own `Fidelity`.
        ndim: The number of spatial axes: 1, 2 or 3.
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
        periodic: Periodic = False,
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        steps = _checks.integer("steps", steps)
        method = make_method(scheme, stencil, ndim, backend, fidelity)
        _checks.required(beta=beta, dt=dt)
        values = {"beta": beta, "lam": None if _is_zero(lam) else lam, "dt": dt}
        super().__init__(
            values, learn, steps if per_step else None, checkpoint, device, dtype, groups
        )
        self.steps, self.ndim, self.normalize = steps, ndim, bool(normalize)
        self.backend, self.scheme, self.stencil = method
        self._set_grid(spacing, periodic, ndim)
        self.fidelity = L2() if fidelity is None else fidelity
        self._note_values()
        if "lam" in self.learn and values["lam"] is None and set(self.learn) != set(values):
            _checks.warn("learn names 'lam', but lam=0 is never learned; start it above zero")

    def _check_steps(
        self, lam: Value | None = None, dt: Value | None = None, guided: bool = False
    ) -> None:
        step = self._largest("dt", dt)
        if step is None or (
            self.scheme == "douglas" and step < GUIDED * min(self._first_spacing) ** 2
        ):
            return  # No limit of the default scheme is lower, and finding one takes time.
        given = self._largest("lam", lam), type(self.fidelity) is L2, guided
        limit = beltrami_limit(self.scheme, self._first_spacing, *given)
        check("dt", step, limit, self._warned)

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
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            observed: The image F of the fidelity term, shaped like `u`. The default is `u`.
            guide: An image whose edges are used in place of those of `u`. It has the same size, and
                any number of channels. With `groups`, each group takes its part of those channels,
                or all of them if `groups` does not divide their number.
            beta: Replaces the layer's β for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *spatial)` and is not negative.
            lam: Replaces the layer's λ for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *spatial)` and is not negative. Where it is zero the image is inpainted,
                and `u` and `observed` may hold NaN.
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
        """Take one step.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            observed: As in `forward`.
            guide: As in `forward`.
            beta: As in `forward`.
            lam: As in `forward`.
            dt: As in `forward`.
            mask: As in `forward`.
            index: With `per_step`, the number of the step whose parameters are used, counted from
                zero.

        Returns:
            The next image, shaped like `u`.
        """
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
        """Take all steps, and keep the image after each.

        Args:
            u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            observed: As in `forward`.
            guide: As in `forward`.
            beta: As in `forward`.
            lam: As in `forward`.
            dt: As in `forward`.
            mask: As in `forward`.

        Returns:
            The input and the result of every step, of shape `(steps + 1, *u.shape)`.
        """
        batch = self._batch(u, mask)
        images = self._unroll(batch, observed, guide, (beta, lam, dt), range(self.steps))
        return torch.stack([u, *map(batch.restore, images)])

    def iteration(self, observed: Tensor, start: Tensor, **keywords: Any) -> Iteration:
        """Give `RRE` and `MPE` the map whose fixed point is the steady state.

        Args:
            observed: The image F, of shape `(N, C, *spatial)`.
            start: The first guess, of the same shape.
            **keywords: Those of `step`.

        Returns:
            The image to start from, and the function from one image to the next.
        """
        guide, mask, *given = map(keywords.get, ("guide", "mask", "beta", "lam", "dt"))
        batch = self._batch(observed, mask)
        covered = without_gaps(batch, batch.image("initial", start), given[1])[1]
        start = start if covered is None else batch.restore(covered)
        if self.scheme not in ("lod", "aos") and torch.is_grad_enabled():
            # Δt's true gradient is zero, but Adam would blow the rounding of a computed one up. It
            # still gets one, since `torch.autograd.grad` and DDP expect that of every parameter.
            self._check_steps(given[1], given[2], guide is not None)
            dt = self.dt.view(-1, *[1] * self.ndim) if given[2] is None else given[2]
            keywords["dt"] = dt.where(dt < 0, dt.detach()) if isinstance(dt, Tensor) else dt
        if self.scheme == "implicit" and (torch.is_grad_enabled() or in_forward_mode()):
            return start, partial(self._step_near_rest, observed, keywords)
        # A subclass may do anything in a step, and gaps under a map of λ follow the iterate.
        is_own = getattr(self.step, "__func__", None) is BeltramiDiffusion.step
        if torch.is_grad_enabled() or not is_own or isinstance(given[1], Tensor):
            tied = "lam" in self._initial or given[1] is not None
            return start, partial(
                self.step, observed=observed if tied or self.normalize else None, **keywords
            )
        flow, (values,) = self._flow(batch, None, guide, tuple(given), [0])
        return start, lambda u: batch.restore(
            flow.step(u.reshape(batch.u.shape).contiguous(), *values)
        )

    def _step_near_rest(self, observed: Tensor, keywords: dict[str, Any], u: Tensor) -> Tensor:
        """An implicit step has no derivative at rest, where its step lengths are 0/0.

        A short `douglas` step has the same steady state, and stands in for it there.
        """
        if not (u.requires_grad or in_forward_mode()):
            return self.step(u, observed, **keywords)
        guide, mask, *given = map(keywords.get, ("guide", "mask", "beta", "lam", "dt"))
        batch, safe = self._batch(u, mask), GUIDED * min(self._first_spacing) ** 2 / self.ndim
        flow, ((beta, lam, dt),) = self._flow(batch, observed, guide, tuple(given), [0], "douglas")
        return batch.restore(flow.step(flow.start, beta, lam, dt.clamp(max=safe)))

    def _input(self, u: Tensor, guide: Tensor | None, mask: Tensor | None) -> Batch:
        if is_fused(self.fidelity) and reads_as_given(u, self.backend):
            return self._batch(u, mask, as_given=True)
        plain = guide is None and mask is None and self.groups == 1 and self.ndim == 2
        is_douglas = self.scheme == "douglas" or self.scheme == "lod" and "lam" not in self._initial
        plain = plain and is_douglas and not self.periodic and type(self.fidelity) is L2
        return self._batch(u, mask, keep_layout=plain and takes_channels_last(u, self.backend))

    def _unroll(
        self,
        batch: Batch,
        observed: Tensor | None,
        guide: Tensor | None,
        given: tuple[Value | None, ...],
        indices: Sequence[int],
    ) -> Iterator[Tensor]:
        flow, schedule = self._flow(batch, observed, guide, given, indices)
        u = flow.start
        for values, dtype in zip(schedule, batch.step_types(len(schedule)), strict=True):
            u = self._call(flow.step, u, *values, dtype)
            yield u

    def _flow(
        self,
        batch: Batch,
        observed: Tensor | None,
        guide: Tensor | None,
        given: tuple[Value | None, ...],
        indices: Sequence[int],
        scheme: str | None = None,
    ) -> tuple[Flow, list[tuple[Any, ...]]]:
        """The flow, and β, λ and Δt for each step."""
        method = Method(self.backend, scheme or self.scheme, self.stencil)
        lam = given[1] if self._expects_gaps else None
        flow = Flow(batch, observed, guide, self.fidelity, self._grid(batch), method, lam)
        betas = self._schedule(batch, "beta", given[0], indices, zero=True)
        tied = "lam" in self._initial if given[1] is None else has_fidelity(given[1])
        lams = (
            self._schedule(batch, "lam", given[1], indices, True) if tied else [None] * len(betas)
        )
        if self.normalize:
            gain = flow.gain()
            betas = [gain * beta for beta in betas]
        dts = self._schedule(batch, "dt", given[2], indices)
        if not tied:
            warn_of_unused(None if self.normalize else observed, self.fidelity)
        if scheme is None:
            self._check_steps(given[1], given[2], guide is not None)
        return flow, list(zip(betas, lams, dts, strict=True))

    def extra_repr(self) -> str:
        return self._describe(["beta", "lam", "dt"], ["steps", "scheme", "stencil", "ndim"])


def _is_zero(value: Initial) -> bool:
    value = value.tolist() if hasattr(value, "tolist") else value
    values = value if isinstance(value, list | tuple) else [value]
    return all(_checks.number("lam", x, zero=True) == 0 for x in values)
