"""A step of MONTE."""

from collections.abc import Sequence
from typing import Any

from ..compiler.runner import Call
from ..compiler.terms import (
    ZERO,
    Term,
    absolute,
    add,
    cut,
    difference,
    exp,
    inside,
    log,
    move,
    sample_sum,
    sqrt,
    where,
)
from .splitting import axes_of


def _formula(
    u: Term, noisy: Term, eta: Term, _: None, numbers: list[Term], keep: bool, model: str, ndim: int
) -> Term:
    power, eps_squared, per_contrast, *scales = numbers
    axes, net_flux, centre = axes_of(ndim), ZERO, ZERO

    def conductance(square: Term) -> Term:
        if model == "pm":
            return 1 / (1 + square * per_contrast)
        return (
            exp(power * log(square + eps_squared))
            if model == "ccad"
            else 1 / sqrt(square + eps_squared)
        )

    for axis in axes:
        slope = cut(difference(u, axis), gradient=True)
        across = {other: sample_sum(difference(u, other), other) for other in axes if other != axis}
        # Beyond the border a sample is its own neighbour, so the outer faces see its own slopes.
        on_faces = {
            k: cut(x + where(inside(axis, 1), move(x, axis, 1), x), gradient=True)
            for k, x in across.items()
        }
        square = slope * slope * scales[axis] + add(
            x * x * (scales[k] / 16) for k, x in on_faces.items()
        )
        # A square root costs less to compute again than to store and read. A power costs more.
        after = cut(conductance(square), value=keep and model == "ccad")
        outer = conductance(add(x * x * (scales[k] / 4) for k, x in across.items()))
        before = where(inside(axis, -1), move(after, axis, -1), outer)
        flow = after * slope - before * move(slope, axis, -1)
        if model in ("pm", "tv"):
            net_flux = net_flux + flow * scales[axis]
            centre = centre + (before + after) * scales[axis]
        else:
            net_flux = net_flux + flow / (before + after) * (2 * scales[axis])
            centre = centre + 2 * scales[axis]
    net_flux, centre, error = (
        cut(x, gradient=not x.uniform) for x in (net_flux, centre, noisy - u)
    )
    rate = eta * absolute(error) * absolute(net_flux)
    return u + (net_flux + rate * error) / (centre + rate)


def step(mask: Any, spacing: Sequence[float], model: str, constants: Any, **_: Any) -> Call | None:
    power, eps, contrast = constants
    numbers = [-power / 2, eps**2, contrast**-2, *(1 / h**2 for h in spacing)]
    return Call(_formula, numbers, (model, len(spacing))) if mask is None else None
