"""Stateless functions of images."""

import math

from torch import Tensor

from . import _checks, _grid
from ._equations import beltrami as _beltrami
from ._equations.fidelity import L2 as _L2
from ._equations.fidelity import Fidelity
from ._interop import fx_leaf as _fx_leaf
from ._layers import beltrami_flow as _flow
from ._layers import inputs as _inputs
from ._layers import stability as _stability

__all__ = ["beltrami_area", "beltrami_step", "richardson"]


@_fx_leaf
def beltrami_step(
    u: Tensor,
    observed: Tensor | None = None,
    *,
    beta: float | Tensor,
    lam: float | Tensor = 0.0,
    dt: float | Tensor,
    guide: Tensor | None = None,
    scheme: str = "douglas",
    stencil: str = "one_sided",
    fidelity: Fidelity | None = None,
    ndim: int = 2,
    spacing: float | _grid.Spacing | None = None,
    backend: str = "auto",
) -> Tensor:
    """One step of the Beltrami flow. The arguments are those of `BeltramiDiffusion`."""
    method = _flow.make_method(scheme, stencil, ndim, spacing, backend)
    _flow.check_fidelity(fidelity)
    batch = _inputs.Batch(u, ndim)
    flow = _flow.Flow(batch, observed, guide, fidelity, method, lam)
    weight = batch.parameter("lam", lam, zero=True) if _flow.has_fidelity(lam) else None
    values = batch.parameter("beta", beta, zero=True), weight, batch.parameter("dt", dt)
    if not isinstance(dt, Tensor) and not isinstance(method.spacing, Tensor):
        is_l2 = fidelity is None or type(fidelity) is _L2
        rate = lam if is_l2 and not isinstance(lam, Tensor) else 0.0
        _stability.check_beltrami(scheme, dt, method.spacing, rate, guide is not None)
    return batch.restore(flow.step(flow.start, *values))


@_fx_leaf
def beltrami_area(
    u: Tensor,
    beta: float | Tensor,
    *,
    stencil: str = "one_sided",
    ndim: int = 2,
    spacing: float | _grid.Spacing | None = None,
) -> Tensor:
    """The area ∫√g of each image's surface: shape (N,), or a scalar for unbatched input.

    Differentiable, so usable as a loss. Half types give float32, since areas overflow them.
    """
    spacing = _checks.learnable_spacing(spacing, ndim)
    _checks.choice("stencil", stencil, _beltrami.STENCILS)
    batch = _inputs.Batch(u, ndim)
    grid = _grid.Grid(_grid.current(spacing, batch.u))
    g = _beltrami.metric(batch.u, batch.parameter("beta", beta, zero=True), grid, stencil)
    area = _beltrami.invert(g, grid.axes)[0].flatten(1).sum(1) * math.prod(grid.spacing)
    return area if batch.batched else area[0]


@_fx_leaf
def richardson(coarse: Tensor, fine: Tensor, *, order: int = 2) -> Tensor:
    """Cancel the leading error of two runs to the same time, `fine` with half the step.

    `order` is the scheme's order in time. The default gives (4·fine − coarse)/3, eq. 29 of
    Barash et al.; backward-Euler splittings such as "aos" need `order=1`.
    """
    if _checks.floating("coarse", coarse).shape != _checks.floating("fine", fine).shape:
        raise ValueError(
            "coarse and fine must have one shape, "
            f"got {tuple(coarse.shape)} and {tuple(fine.shape)}"
        )
    return fine + (fine - coarse) / (2 ** _checks.integer("order", order) - 1)
