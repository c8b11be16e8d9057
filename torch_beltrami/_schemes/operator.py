"""The linear operator that a time-stepping rule sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._grid import Grid
from .._tridiagonal import solve_diffusion


@dataclass
class Operator:
    """u_t = Σₗ Aₗu + A₀u + q(F − u), where A = div(D∇·)/volume."""

    grid: Grid
    conductance: Mapping[int, Tensor]
    """Dₗₗ on the faces of each axis."""
    backend: str
    shear: Mapping[tuple[int, int], Tensor] = field(default_factory=dict)
    """D_qr at the samples, for q ≠ r."""
    volume: Tensor | None = None
    rate: Tensor | float = 0.0
    """q."""
    target: Tensor | None = None
    """F."""
    theta: Tensor | float = 0.5
    """The implicit weight at which the mixed terms are stable."""
    previous: Tensor | None = None
    """The image one step earlier, for rules with three time levels."""

    @property
    def axes(self) -> tuple[int, ...]:
        return self.grid.axes

    def along(self, axis: int, u: Tensor) -> Tensor:
        """Aₗu."""
        flux = self.conductance[axis] * self.grid.difference(u, axis)
        return self._per_volume(self.grid.divergence(flux, axis))

    def rest(self, u: Tensor) -> Tensor:
        """A₀u + q(F − u): all that no single axis accounts for."""
        result = torch.zeros_like(u) if self.target is None else self.rate * (self.target - u)
        for (q, r), shear in self.shear.items():
            flux = self.grid.face_mean(shear * self.grid.central(u, r), q)
            result = result + self._per_volume(self.grid.divergence(flux, q))
        return result

    def velocity(self, u: Tensor) -> Tensor:
        """u_t."""
        return sum((self.along(axis, u) for axis in self.axes), self.rest(u))

    def couplings(self, axis: int, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The two off-diagonals of scale · Aₗ, whose rows sum to zero."""
        scale = self._per_volume(scale / self.grid.spacing[axis] ** 2)
        before, after = self.grid.sides(self.grid.closed(self.conductance[axis], axis), axis)
        return scale * before, scale * after

    def solve(self, axis: int, dt: Tensor, rhs: Tensor) -> Tensor:
        """(I − Δt Aₗ)⁻¹ rhs."""
        bands = self.couplings(axis, -dt)
        return solve_diffusion(*bands, rhs, axis, self.backend, self.grid.wraps(axis))

    def _per_volume(self, x: Tensor) -> Tensor:
        return x if self.volume is None else x / self.volume
