"""Time-stepping rules. Each maps an operator, an image and Δt to the next image.

"Rosman" and "Barash" name the papers whose equations these are; see docs/papers.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations

import torch
from torch import Tensor

from .._kernels.settings import ITERATIONS, least_dt
from .conjugate_gradients import Iterate, System, advance
from .operator import Operator

Scheme = Callable[[Operator, Tensor, Tensor], Tensor]

# Listed ahead, since older compilers cannot trace `permutations`.
_ORDERS = {ndim: list(permutations(range(-1, -ndim - 1, -1))) for ndim in (1, 2, 3)}


def explicit(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """Forward Euler."""
    return u + dt * op.velocity(u)


def douglas(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """LOD for the increment, so that a steady state stays one at any Δt."""
    damped = dt / (1 + dt * op.rate)
    return u + lod(op, damped * op.velocity(u), op.theta * damped)


def implicit(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """Backward Euler for the whole operator, by a few iterations of conjugate gradients.

    The increment x solves (1/d − A) x = u_t, which is symmetric once its rows are multiplied by the
    volume. The first direction is that of a LOD step, which damps fine detail at any Δt.
    """
    dt = dt + (dt == 0).to(dt.dtype) * least_dt(u.dtype)
    d, volume, linear = dt / (1 + dt * op.rate), op.volume, replace(op, target=None)
    assert volume is not None

    def flat(x: Tensor) -> Tensor:
        return x.flatten(1)[:, None]  # The channels of an image share their step lengths.

    def negated(x: Tensor) -> Tensor:
        x = x.reshape(u.shape)
        return flat(volume * (linear.velocity(x) - x / d))

    def precondition(residual: Tensor) -> Tensor:
        return flat(strang(op, d / volume * residual.reshape(u.shape), d, op.axes[::-1]))

    first = System(negated, lambda _: flat(lod(op, u, d) - u), backend="torch")
    state = advance(Iterate.at_zero(flat(volume * op.velocity(u))), first)
    state = state._replace(size=torch.zeros_like(state.size))  # That starts afresh.
    for _ in range(ITERATIONS):
        state = advance(state, first._replace(precondition=precondition))
    return u + state.x.reshape(u.shape)


def crank_nicolson_lod(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """Rosman, eq. 37."""
    damped = dt / (1 + dt * op.rate)
    return lod(op, _explicit_half(op, u, dt, damped), damped / 2)


def crank_nicolson_aos(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """Rosman, the equation after 37."""
    damped = dt / (1 + dt * op.rate)
    return aos(op, _explicit_half(op, u, dt, damped), damped / 2)


def _explicit_half(op: Operator, u: Tensor, dt: Tensor, damped: Tensor) -> Tensor:
    """s[(I + ½Δt A₁)(I + ½Δt A₂)u + Δt A₀u + Δt qF], written as a change to u."""
    change = torch.zeros_like(u)
    for axis in reversed(op.axes):
        change = change + op.along(axis, u + dt * change) / 2
    return u + damped * (change + op.rest(u))


def lod(op: Operator, u: Tensor, dt: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    """Backward Euler along one axis after another. Barash, eq. 22."""
    for axis in axes or op.axes:
        u = op.solve(axis, dt, u)
    return u


def aos(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """The mean of backward Euler along each axis. Barash, eq. 23."""
    return _mean([op.solve(axis, len(op.axes) * dt, u) for axis in op.axes])


def strang(op: Operator, u: Tensor, dt: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    """Half steps on the way in and out, around a whole one. Barash, eq. 24."""
    *outer, inner = axes or op.axes
    for axis in (*outer, inner, *reversed(outer)):
        u = op.solve(axis, dt if axis == inner else dt / 2, u)
    return u


def afi(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """The mean of LOD in every order. Barash, eq. 25."""
    return _mean([lod(op, u, dt, order) for order in _ORDERS[len(op.axes)]])


def adi(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """The mean of Crank–Nicolson along the axes in every order. Barash, eqs. 26 and 27."""
    return _mean([crank_nicolson(op, u, dt, order) for order in _ORDERS[len(op.axes)]])


def crank_nicolson(
    op: Operator, u: Tensor, dt: Tensor, axes: Sequence[int] | None = None
) -> Tensor:
    """Barash, eq. 14, by (I − M)⁻¹(I + M) = 2(I − M)⁻¹ − I, which cancels nothing at large Δt."""
    for axis in axes or op.axes:
        u = 2 * op.solve(axis, dt / 2, u) - u
    return u


def dufort_frankel(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """Leapfrog, with the centre sample averaged over the levels before and after."""
    if op.previous is None:
        return aos(op, u, dt)  # The first step has only one level to go on.
    centre = sum(band for axis in op.axes for band in op.couplings(axis, dt))
    return u + (2 * dt * op.velocity(u) + (1 - centre) * (op.previous - u)) / (1 + centre)


def constrained_aos(op: Operator, u: Tensor, dt: Tensor) -> Tensor:
    """AOS with the fidelity term implicit too. Kim and Kwon, eq. 7."""
    damped = dt / (1 + dt * op.rate)
    return aos(op, u + damped * op.rest(u), damped)


def _mean(images: Sequence[Tensor]) -> Tensor:
    return sum(images[1:], images[0]) / len(images)


BELTRAMI_SCHEMES: dict[str, Scheme] = {
    "douglas": douglas,
    "lod": crank_nicolson_lod,
    "aos": crank_nicolson_aos,
    "explicit": explicit,
    "implicit": implicit,
}

NONLINEAR_SCHEMES: dict[str, Scheme] = {
    "aos": aos,
    "lod": lod,
    "strang": strang,
    "afi": afi,
    "adi": adi,
    "explicit": explicit,
    "dufort_frankel": dufort_frankel,
    "crank_nicolson": crank_nicolson,
}
