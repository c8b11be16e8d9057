"""Stateless functions of images."""

import math

import torch
from torch import Tensor

from . import _checks, _grid
from ._equations import area as _area
from ._equations import beltrami as _beltrami
from ._equations.fidelity import L2 as _L2
from ._equations.fidelity import Fidelity
from ._interop import fx_leaf as _fx_leaf
from ._kernels import reads_as_given as _reads_as_given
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
    periodic: _grid.Periodic = False,
    backend: str = "auto",
) -> Tensor:
    """Take one step of the Beltrami flow, without a module.

    Args:
        u: The image to start from, of shape `(N, C, *spatial)` or `(C, *spatial)`.
        observed: The image F of the fidelity term, shaped like `u`. The default is `u`.
        beta: β, as a positive number or a tensor that broadcasts to `(N, 1, *spatial)`. Differences
            above about 1/β count as edges.
        lam: The weight λ of the fidelity term, in the same forms as `beta`. It may be zero.
        dt: The time step Δt, in the same forms as `beta`.
        guide: An image whose edges are used in place of those of `u`. It has the same size, and any
            number of channels.
        scheme: "douglas", "implicit", "lod", "aos" or "explicit"; see `BeltramiDiffusion`.
        stencil: How the metric measures gradients: "one_sided", or "central" as in the paper.
            Central differences cannot see noise in single pixels.
        fidelity: The fidelity term: `L2()`, which is the default, `Charbonnier()`, `Blur(kernel)`
            or your own `Fidelity`.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.

    Returns:
        The next image, shaped like `u`.
    """
    spacing = _checks.learnable_spacing(spacing, ndim)
    method = _flow.make_method(scheme, stencil, ndim, backend, fidelity)
    batch = _inputs.Batch(
        u, ndim, as_given=_flow.is_fused(fidelity) and _reads_as_given(u, backend)
    )
    grid = _grid.Grid(_grid.current(spacing, batch.u), None, _checks.periodic(periodic, ndim))
    flow = _flow.Flow(batch, observed, guide, fidelity, grid, method, lam)
    weight = batch.parameter("lam", lam, zero=True) if _flow.has_fidelity(lam) else None
    values = batch.parameter("beta", beta, zero=True), weight, batch.parameter("dt", dt)
    if weight is None:
        _flow.warn_of_unused(observed, fidelity)
    if not isinstance(dt, Tensor) and not isinstance(spacing, Tensor):
        is_l2, known = (
            fidelity is None or type(fidelity) is _L2,
            None if isinstance(lam, Tensor) else lam,
        )
        limit = _stability.beltrami_limit(scheme, spacing, known, is_l2, guide is not None)
        _stability.check("dt", dt, limit)
    return batch.restore(flow.step(flow.start, *values, *batch.step_types(1)))


@_fx_leaf
def beltrami_area(
    u: Tensor,
    beta: float | Tensor,
    *,
    guide: Tensor | None = None,
    guide_beta: float | Tensor = 30.0,
    mask: Tensor | None = None,
    excess: bool = False,
    stencil: str = "one_sided",
    ndim: int = 2,
    spacing: float | _grid.Spacing | None = None,
    periodic: _grid.Periodic = False,
) -> Tensor:
    """Measure the area ∫√g of each image's surface, which the Beltrami flow shrinks.

    The area is differentiable, so it can serve as a loss that prefers smooth regions with sharp
    edges, for example on a field of optical flow or displacements.

    Args:
        u: The images, of shape `(N, C, *spatial)` or `(C, *spatial)`.
        beta: β, as a positive number or a tensor that broadcasts to `(N, 1, *spatial)`. Differences
            above about 1/β count as edges.
        guide: An image of the same size, with any number of channels. Slopes of `u` are then
            measured along the guide's own surface, so a jump costs less at one of its edges. A
            constant `u` has the same area with any guide.
        guide_beta: β for the guide, in the same forms. The default suits values in [0, 1].
        mask: A boolean tensor of shape `(N, 1, *spatial)` that is true where the image is. Samples
            outside it, even NaN, count for nothing.
        excess: Whether to give the mean of √g − 1 in place of the area. That is zero for a constant
            image, and keeps its precision in float32 however smooth the image is.
        stencil: How the metric measures gradients: "one_sided", or "central" as in the paper.
            Central differences cannot see noise in single pixels.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.

    Returns:
        A tensor of shape `(N,)`, or a scalar for an unbatched image. Half types give float32, since
        areas overflow them.
    """
    spacing = _checks.learnable_spacing(spacing, ndim)
    _checks.choice("stencil", stencil, _beltrami.STENCILS)
    batch = _inputs.Batch(u, ndim, mask=mask)
    grid = _grid.Grid(_grid.current(spacing, batch.u), batch.mask, _checks.periodic(periodic, ndim))
    own = _beltrami.structure(batch.u, batch.parameter("beta", beta, zero=True), grid, stencil)
    z = (
        batch.u.new_zeros(1, 1, *batch.u.shape[2:])
        if guide is None
        else batch.image("guide", guide, channels="any")
    )
    base = _beltrami.metric(z, batch.parameter("guide_beta", guide_beta, zero=True), grid, stencil)
    above = _area.excess(own, base, grid.axes).flatten(1).sum(1)
    count = (torch.ones_like(z[:, 0]) if batch.mask is None else batch.mask).flatten(1).sum(1)
    area = above / count.clamp(min=1) if excess else (above + count) * math.prod(grid.spacing)
    return area if batch.batched else area[0]


@_fx_leaf
def richardson(coarse: Tensor, fine: Tensor, *, order: int = 2) -> Tensor:
    """Combine two runs to the same time, so that their leading error cancels.

    Args:
        coarse: The result of a run with the time step Δt.
        fine: The result of a run with Δt/2 and twice the steps, of the same shape.
        order: The scheme's order of accuracy in time. The default gives (4 · fine − coarse)/3,
            which is eq. 29 of Barash et al. Backward-Euler splittings such as "aos" need 1.

    Returns:
        The extrapolated result, of the same shape.
    """
    if _checks.floating("coarse", coarse).shape != _checks.floating("fine", fine).shape:
        raise ValueError(
            "coarse and fine must have one shape, "
            f"got {tuple(coarse.shape)} and {tuple(fine.shape)}"
        )
    return fine + (fine - coarse) / (2 ** _checks.integer("order", order) - 1)
