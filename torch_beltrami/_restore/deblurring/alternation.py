"""Half-quadratic splitting: a step towards the data and a denoiser take turns, at a falling σ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .canvas import Canvas

Prior = Callable[[Tensor, float, int], Tensor]
"""Denoises at a deviation, in the round of that number."""


class Schedule(NamedTuple):
    rounds: int
    first: float
    """The denoiser's σ at the start, for an image that spans one."""
    last: float
    """And at the end, in units of the noise."""
    weight: float
    """Of the prior against the data."""
    inner: int
    """Iterations of each data step."""

    def levels(self, sigma: float) -> list[float]:
        return np.geomspace(
            max(self.first, self.last * sigma), self.last * sigma, self.rounds
        ).tolist()


_SETTLED = 0.03  # A change of the roots that is small beside their noise.

GAUSSIAN = Schedule(12, 0.15, 1.5, 0.28, 3)
POISSON = Schedule(12, 0.12, 1.0, 0.15, 24)
GREY = GAUSSIAN._replace(rounds=24)  # The network for one plane is twice as fast.


def gaussian(
    canvas: Canvas, image: Tensor, prior: Prior, sigma: float, floor: float, plan: Schedule
) -> Tensor:
    """The scene whose blur differs from `image` by Gaussian noise, and is at least `floor`."""
    x = observed = canvas.extend(image)
    power = canvas.spectrum.abs().square()
    for i, level in enumerate(plan.levels(sigma)):
        pull, error = plan.weight * (sigma / level) ** 2, (observed - canvas.blur(x)) * canvas.seen
        x = prior(x + _correction(canvas, error, power, pull, plan.inner), level, i).clamp_(
            min=floor
        )
    return x[canvas.frame]


def _correction(
    canvas: Canvas, error: Tensor, power: Tensor, pull: float, iterations: int
) -> Tensor:
    """The least change d for ‖M(Kd − error)‖² + pull ‖d‖², where M keeps what was seen.

    That is Kᵀa with (MKKᵀM + pull)a = error, by conjugate gradients. Were all seen, the
    preconditioner would solve it at once.
    """

    def filtered(x: Tensor, gains: Tensor) -> Tensor:
        return canvas.inverse(canvas.transform(x).mul_(gains)).mul_(canvas.seen)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(canvas.axes, keepdim=True) + 1e-30

    matrix = power + pull
    solution, direction, before = (
        torch.zeros_like(error),
        torch.zeros_like(error),
        error.new_ones(()),
    )
    for _ in range(iterations):
        guess = filtered(error, 1 / matrix)
        size = dot(error, guess)
        direction, before = guess.addcmul_(direction, size / before), size
        moved = filtered(direction, matrix)
        length = size / dot(direction, moved)
        solution.addcmul_(direction, length)
        error = error.addcmul(moved, length, value=-1)
    return canvas.adjoint(solution)


def poisson(canvas: Canvas, counts: Tensor, prior: Prior, span: float, plan: Schedule) -> Tensor:
    """The scene whose blur has `counts` as its photon counts. Their roots span about `span`.

    The prior sees roots, whose noise is ½ at any brightness. The data step is Richardson–Lucy's
    with a pull of the root to the denoised one, which has a closed form and is never negative.
    """
    observed = canvas.extend(counts.clamp(min=0))
    seen = canvas.seen.to(counts.dtype)
    exposure = canvas.adjoint(seen).clamp_(min=0)
    dim = 1e-4 * max(counts.mean().item(), 1e-3)
    root = target = canvas.blur(observed).clamp_(min=dim).sqrt_()
    observed = observed * seen
    for i, level in enumerate(plan.levels(0.5 / span)):
        pull, before = 0.5 * plan.weight / (level * span) ** 2, root
        for j in range(plan.inner):
            ahead = (root * (root / before).clamp_(0.5, 2).pow_(j / (j + 2))).square_()
            expected = ahead * canvas.adjoint(observed / canvas.blur(ahead).clamp_(min=dim)).clamp_(
                min=0
            )
            half, total = pull / 2 * target, exposure + pull
            before, root = root, (half + (half.square() + total * expected).sqrt_()) / total
            if j >= 4 and (root - before)[canvas.frame].abs_().max() < _SETTLED:
                break
        root = target = (span * prior(root / span, level, i)).clamp_(min=dim**0.5)
    return root.square()[canvas.frame]
