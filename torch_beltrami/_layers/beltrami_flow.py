"""The Beltrami flow of one input: what the layer and the function have in common."""

import torch
from torch import Tensor

from .. import _checks
from .._equations.beltrami import STENCILS, Method, step
from .._equations.fidelity import Blur, Charbonnier, Fidelity
from .._grid import Spacing, current
from .._kernels import BACKENDS
from .._schemes.rules import BELTRAMI_SCHEMES
from .inputs import Batch, Value


def make_method(
    scheme: str, stencil: str, ndim: int, spacing: float | Spacing | None, backend: str
) -> Method:
    method = Method(
        _checks.choice("scheme", scheme, BELTRAMI_SCHEMES),
        _checks.choice("stencil", stencil, STENCILS),
        _checks.learnable_spacing(spacing, ndim),
        _checks.choice("backend", backend, BACKENDS),
    )
    if ndim == 3 and scheme in ("lod", "aos"):
        raise ValueError(
            f"scheme must be 'douglas' or 'explicit' when ndim=3, got {scheme!r}: with mixed "
            "terms on three axes its Crank-Nicolson weight of 1/2 is not stable"
        )
    return method


def check_fidelity(fidelity: object) -> None:
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be None or an instance such as tb.L2(), tb.Charbonnier() or "
            f"tb.Blur(kernel), got {fidelity!r}"
        )


class Flow:
    """Holds what stays fixed from step to step."""

    def __init__(
        self,
        batch: Batch,
        observed: Tensor | None,
        guide: Tensor | None,
        fidelity: Fidelity | None,
        method: Method,
        lam: Value | None,
    ) -> None:
        self.batch, self.fidelity = batch, fidelity
        self.method = Method(
            method.scheme, method.stencil, current(method.spacing, batch.u), method.backend
        )
        observed = None if observed is None else batch.image("observed", observed)
        self.start, observed = without_gaps(batch, observed, lam)
        self.observed = self.start if observed is None else observed
        self.guide = None if guide is None else batch.image("guide", guide, channels="any")

        # A subclass may do anything at each call.
        self._pull = fidelity._for_steps(self.observed) if type(fidelity) is Blur else None

    def step(self, u: Tensor, beta: Value, lam: Value, dt: Value) -> Tensor:
        eps, fidelity = 0.0, self.fidelity
        strength, target = self.batch.parameter("lam", lam, zero=True), None
        if isinstance(lam, Tensor) or lam != 0:
            target = self.observed
            if type(fidelity) is Charbonnier:  # The kernels know it, but not what a subclass does.
                eps = fidelity.eps
            elif fidelity is not None:
                target, weight = self._pull(u) if self._pull else fidelity(u, self.observed)
                strength = strength if weight is None else strength * weight
        beta, dt = self.batch.parameter("beta", beta, zero=True), self.batch.parameter("dt", dt)
        return step((u, target, self.guide, beta, strength, dt), self.method, eps)


def without_gaps(
    batch: Batch, observed: Tensor | None, lam: Value | None
) -> tuple[Tensor, Tensor | None]:
    """Where a map of λ is zero, nothing is observed, and the images may hold NaN.

    There the start takes the mean of its other samples, from which the flow inpaints it.
    """
    if not isinstance(lam, Tensor) or lam.numel() == 1:
        return batch.u, observed
    free, axes = batch.parameter("lam", lam, zero=True) == 0, tuple(range(2, batch.u.ndim))
    gaps = free & batch.u.isnan()
    start = batch.u.masked_fill(gaps, 0)
    count = (~gaps).sum(axes, keepdim=True).clamp(min=1)
    start = torch.where(gaps, start.sum(axes, keepdim=True) / count, start)
    return start, None if observed is None else torch.where(
        free & observed.isnan(), start, observed
    )
