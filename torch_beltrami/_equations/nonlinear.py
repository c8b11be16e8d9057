"""Isotropic nonlinear diffusion: u_t = div(g(s) ∇u), with s = |∇u|² / contrast²."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._grid import Grid, face_mean, mirror
from .._schemes.operator import Operator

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


def gaussian(u: Tensor, sigma: float, grid: Grid) -> Tensor:
    for axis in grid.axes:
        width, n = sigma / grid.spacing[axis], u.shape[axis]
        radius = math.ceil(4 * width)
        places = torch.arange(-radius, radius + 1, dtype=u.dtype, device=u.device)
        padded, u = mirror(u, axis, radius, radius), torch.zeros_like(u)
        for i, tap in enumerate((-0.5 * (places / width) ** 2).softmax(0).unbind()):
            u = u.addcmul(padded.narrow(axis, i, n), tap)
    return u


def edge_strength(u: Tensor, contrast: Tensor, presmooth: float, grid: Grid) -> Tensor:
    """s, summed over the channels."""
    u = gaussian(u, presmooth, grid) if presmooth else u
    squares = [grid.central(u, axis).square() for axis in grid.axes]
    return sum(squares[1:], squares[0]).sum(1, keepdim=True) / contrast**2


def extrapolate(g: Tensor, before: Tensor) -> Tensor:
    """The diffusivity half a step ahead, where Crank–Nicolson needs it to be second order."""
    return (1.5 * g - 0.5 * before).clamp(min=0)


def isotropic_operator(g: Tensor, grid: Grid, backend: str, previous: Tensor | None) -> Operator:
    conductance = {axis: face_mean(g, axis) for axis in grid.axes}
    return Operator(grid, conductance, backend, previous=previous)
