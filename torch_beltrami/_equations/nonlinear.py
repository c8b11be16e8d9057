"""Isotropic nonlinear diffusion: u_t = div(g(s) ∇u), with s = |∇u|² / contrast²."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import nonlinear as formula
from .._kernels.pytorch.declaration import Factor, Guide, Image, PerLength, Time
from .._kernels.pytorch.fused import fused_by
from .._schemes.operator import Operator
from .._schemes.rules import NONLINEAR_SCHEMES

Diffusivity = Callable[[Tensor], Tensor]


def weickert(s: Tensor) -> Tensor:
    """1 − exp(−3.315/s⁴). Below s = 0.5 that is 1 in float64, and s⁻⁴ would overflow."""
    return -torch.expm1(-3.315 * s.clamp(min=0.5).reciprocal().square().square())


def perona_malik(s: Tensor) -> Tensor:
    return (1 + s).reciprocal()


def exponential(s: Tensor) -> Tensor:
    return torch.exp(-s)


def charbonnier(s: Tensor) -> Tensor:
    return torch.rsqrt(1 + s)


def you(s: Tensor) -> Tensor:
    """Barash, eq. 35, with its T = 10, ε = 1 and p = ½, scaled so that g(0) = 1 like the rest."""
    ratio = s.clamp(min=1).sqrt()
    return (1 + 0.5 * torch.rsqrt(10 * ratio + 1)) / (ratio * (1 + 0.5 / math.sqrt(11)))


DIFFUSIVITIES: dict[str, Diffusivity] = {
    f.__name__: f for f in (weickert, perona_malik, exponential, charbonnier, you)
}


def gaussian(u: Tensor, sigma: float, radii: Sequence[int], grid: Grid) -> Tensor:
    for axis in grid.axes:
        width, radius = sigma / grid.spacing[axis], radii[axis]
        places = torch.arange(-radius, radius + 1, dtype=u.dtype, device=u.device)
        moved, u = _moved(u, axis, radius, grid), torch.zeros_like(u)
        for x, tap in zip(moved, (-0.5 * (places / width) ** 2).softmax(0).unbind(), strict=True):
            u = u.addcmul(x, tap)
    return u


def _moved(u: Tensor, axis: int, radius: int, grid: Grid) -> list[Tensor]:
    """The values from `radius` before each sample to `radius` after it, mirrored at the border."""
    if grid.mask is None:
        return grid.around(u, axis, radius)
    # A walk that meets a closed face turns round, and goes on as the walk in the other direction.
    backwards, forwards = grid.sides(grid.open(axis) > 0, axis)
    moved = [u]
    for _ in range(radius):
        before = grid.around(moved[0], axis, 1, 0)[0].where(backwards, moved[-1])
        after = grid.around(moved[-1], axis, 1, 0)[2].where(forwards, moved[0])
        moved = [before, *moved, after]
    return moved


class Method(NamedTuple):
    scheme: str
    diffusivity: str | Diffusivity
    presmooth: float
    radii: Sequence[int]
    """How far the presmoothing reaches along each axis."""


def _conductance(
    z: Tensor, contrast: Tensor, at_edges: Tensor | None, grid: Grid, method: Method
) -> Tensor:
    """g. `at_edges` multiplies it where s ≥ 1, which unlike scaling rows keeps the mean."""
    diffusivity = method.diffusivity
    z = gaussian(z, method.presmooth, method.radii, grid) if method.presmooth else z
    squares = [grid.central(z, axis).square() for axis in grid.axes]
    s = sum(squares[1:], squares[0]).sum(1, keepdim=True) / contrast**2
    function = DIFFUSIVITIES[diffusivity] if isinstance(diffusivity, str) else diffusivity
    g = function(s).to(s.dtype).expand_as(s)
    return g if at_edges is None else torch.where(s < 1, g, g * at_edges)


def _advance(
    u: Tensor,
    previous: Tensor | None,
    guide: Tensor | None,
    values: tuple[Tensor, Tensor, Tensor | None],
    grid: Grid,
    backend: str,
    method: Method,
) -> Tensor:
    contrast, dt, at_edges = values
    g = _conductance(u if guide is None else guide, contrast, at_edges, grid, method)
    if method.scheme == "crank_nicolson" and previous is not None and guide is None:
        # To be of second order, it needs the diffusivity half a step ahead.
        g = (1.5 * g - 0.5 * _conductance(previous, contrast, at_edges, grid, method)).clamp(min=0)
    conductance = {axis: grid.face_mean(g, axis) for axis in grid.axes}
    op = Operator(grid, conductance, backend, previous=previous)
    return NONLINEAR_SCHEMES[method.scheme](op, u, dt)


@fused_by(formula.step, flops=12)
def perona_malik_step(
    u: Image,
    guide: Guide | None,
    contrast: PerLength,
    dt: Time,
    at_edges: Factor | None,
    grid: Grid,
    backend: str,
    scheme: str,
    diffusivity: str,
    presmooth: float,
    radii: Sequence[int],
) -> Image:
    method = Method(scheme, diffusivity, presmooth, radii)
    return _advance(u, None, guide, (contrast, dt, at_edges), grid, backend, method)


def is_fused(scheme: str, diffusivity: str | Diffusivity) -> bool:
    return scheme in ("aos", "lod") and isinstance(diffusivity, str)


def step(
    u: Tensor,
    previous: Tensor | None,
    guide: Tensor | None,
    values: Sequence[Tensor],
    grid: Grid,
    backend: str,
    method: Method,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The values are the contrast, Δt and perhaps Δt at edges. `dtype` is as for `Fused`."""
    contrast, dt, *edge_dt = values
    maps = contrast, dt, edge_dt[0] / dt.where(dt != 0, edge_dt[0]) if edge_dt else None
    if is_fused(method.scheme, method.diffusivity):
        return perona_malik_step(u, guide, *maps, grid, backend, *method, dtype=dtype)
    return _advance(u, previous, guide, maps, grid, backend, method)
