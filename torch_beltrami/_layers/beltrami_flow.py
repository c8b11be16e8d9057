"""The Beltrami flow of one input: what the layer and the function have in common."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._equations import contrast
from .._equations.beltrami import STENCILS, beltrami_step
from .._equations.fidelity import L2, Blur, Charbonnier, Fidelity
from .._grid import Grid
from .._interop import is_watched
from .._kernels import BACKENDS
from .._kernels.layout import widened
from .._kernels.pytorch.declaration import Role
from .._kernels.pytorch.memory import zero_like
from .._schemes.rules import BELTRAMI_SCHEMES
from .inputs import Batch, Value


class Method(NamedTuple):
    backend: str
    scheme: str
    stencil: str


def make_method(scheme: str, stencil: str, ndim: int, backend: str, fidelity: object) -> Method:
    method = Method(
        _checks.choice("backend", backend, BACKENDS),
        _checks.choice("scheme", scheme, BELTRAMI_SCHEMES),
        _checks.choice("stencil", stencil, STENCILS),
    )
    if ndim == 3 and scheme in ("lod", "aos"):
        raise ValueError(
            f"scheme must be 'implicit', 'douglas' or 'explicit' when ndim=3, got {scheme!r}: "
            "with mixed terms on three axes its Crank-Nicolson weight of 1/2 is not stable"
        )
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be None or an instance such as tb.L2(), tb.Charbonnier() or "
            f"tb.Blur(kernel), got {fidelity!r}"
        )
    return method


def is_fused(fidelity: Fidelity | None) -> bool:
    """Whether nothing but fused steps reads the images."""
    return fidelity is None or type(fidelity) in (L2, Charbonnier) and not is_watched(fidelity)


class Flow:
    """Holds what stays fixed from step to step."""

    def __init__(
        self,
        batch: Batch,
        observed: Tensor | None,
        guide: Tensor | None,
        fidelity: Fidelity | None,
        grid: Grid,
        method: Method,
        lam: Value | None,
    ) -> None:
        self.grid, self.method = grid, method
        observed = None if observed is None else batch.image("observed", observed)
        self.start, observed = without_gaps(batch, observed, lam)
        self.observed = self.start if observed is None else observed
        self.guide = None if guide is None else batch.image("guide", guide, channels="any")

        # A subclass or a hook may do anything at each call, so only otherwise are there short cuts.
        known = fidelity is not None and not is_watched(fidelity)
        self._eps = fidelity.eps if known and type(fidelity) is Charbonnier else 0.0
        self._term: Callable[[Tensor], tuple[Tensor, Tensor | None]] | None = None
        if known and type(fidelity) is Blur:
            self._term = fidelity._for_steps(self.observed, grid.mask, grid.periodic)
        elif fidelity is not None and not self._eps and not (known and type(fidelity) is L2):
            mask: list[Any] = (
                [batch.mask] if batch.mask is not None and isinstance(fidelity, Blur) else []
            )
            mask = (
                [grid.mask, grid.periodic] if grid.periodic and isinstance(fidelity, Blur) else mask
            )
            rest = self.observed, *mask  # Not `self`: a cycle would keep its images in memory.
            self._term = lambda u: _checked(fidelity(u, *rest), u, fidelity)
        self._zero = zero_like(batch.u, batch.dtype)
        self._advance: dict[tuple[torch.dtype | None, ...], Callable[..., Tensor]] = {}
        self._steps_are_alike = self._term is None and not torch.compiler.is_compiling()

    def gain(self) -> Tensor:
        """The factor on β that `normalize` stands for."""
        z = self.observed if self.guide is None else self.guide
        return contrast.gain(z, self.grid, self.method.backend)

    def step(
        self,
        u: Tensor,
        beta: Tensor,
        lam: Tensor | None,
        dt: Tensor,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """The values are as `Batch.parameter` gives them, with the same shapes at every step.

        Without `lam` there is no fidelity term. `dtype` is as `Batch.step_types` gives it.
        """
        target, eps = (None, 0.0) if lam is None else (self.observed, self._eps)
        if lam is not None and self._term is not None:
            target, weight = self._term(u)
            lam = lam if weight is None else lam * weight
        tensors = u, target, self.guide, beta, self._zero if lam is None else lam, dt
        if (advance := self._advance.get((u.dtype, dtype))) is None:
            backend, scheme, stencil = self.method
            # Without a fidelity term the two are one scheme, and the second has faster kernels.
            scheme = "douglas" if lam is None and scheme == "lod" else scheme
            how = self.grid, backend, scheme, stencil, eps
            advance = beltrami_step.bound(*tensors, *how, dtype=dtype)
        if self._steps_are_alike:
            self._advance[u.dtype, dtype] = advance
        return advance(*tensors, self.grid.mask)


def warn_of_unused(observed: Tensor | None, fidelity: Fidelity | None) -> None:
    """For a call in which λ is zero."""
    unused = ["observed"] * (observed is not None) + ["fidelity"] * (
        type(fidelity) not in (L2, type(None))
    )
    if unused and not torch.compiler.is_compiling():
        hint = ", or pass a picture whose edges should count as guide=" * (observed is not None)
        _checks.warn(f"lam is zero, so {' and '.join(unused)} can have no effect; set lam{hint}")


def _checked(result: object, u: Tensor, fidelity: Fidelity) -> tuple[Tensor, Any]:
    """The target and the weight that a fidelity term gave."""
    name = f"the fidelity {type(fidelity).__name__}"
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{name} must return (target, weight), got {type(result).__name__}")
    target, weight = result
    if not isinstance(target, Tensor) or not isinstance(weight, Tensor | Real | None):
        kinds = ", ".join(type(x).__name__ for x in result)
        raise TypeError(f"{name} must return tensors as its target and weight, got {kinds}")
    for part, x in ("target", target), ("weight", weight):
        if isinstance(x, Tensor):
            Role(0).fits(f"the {part} of {name}", x, u.shape)
    return target.to(u.dtype), weight.to(u.dtype) if isinstance(weight, Tensor) else weight


def has_fidelity(lam: Value) -> bool:
    return isinstance(lam, Tensor) or _checks.number("lam", lam, zero=True) != 0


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
    start = widened(batch.u).masked_fill(gaps, 0)
    count = (~gaps if batch.mask is None else ~gaps * batch.mask).sum(axes, True).clamp(min=1)
    start = torch.where(gaps, start.sum(axes, keepdim=True) / count, start)
    return start, None if observed is None else torch.where(
        free & observed.isnan(), start, observed
    )
