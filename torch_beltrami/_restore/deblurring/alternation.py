"""Half-quadratic splitting: a step towards the data and a denoiser take turns, at a falling σ."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._schemes.conjugate_gradients import Iterate, System, advance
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
    """The most iterations of each data step."""
    head_start: int = 0
    """Iterations on the data alone, before the first round."""

    def levels(self, sigma: float) -> list[float]:
        return np.geomspace(
            max(self.first, self.last * sigma), self.last * sigma, self.rounds
        ).tolist()


_TOLERANCE = 0.7  # A data step's error, in units of the denoiser's σ, for each unseen sample.

COLOUR = Schedule(8, 0.28, 1.5, 0.28, 20)
GREY = COLOUR._replace(rounds=18)  # The network for one plane is twice as fast.
VOLUME = COLOUR._replace(rounds=12)


def gaussian(
    canvas: Canvas, image: Tensor, prior: Prior, sigma: float, floor: float, plan: Schedule
) -> Tensor:
    """The scene whose blur differs from `image` by Gaussian noise, and is at least `floor`."""
    observed = canvas.extend(image)
    x = observed.clone()
    for i, level in enumerate(plan.levels(sigma)):
        # The first guess is wrong by smooth amounts outside the frame. Were that error taken for
        # white, like the denoiser's, it would be explained by ripples far into the frame.
        variance = 1.0 if i else 0.5 / (0.01 + canvas.roughness())
        penalty = plan.weight * (sigma / level) ** 2
        _DataStep(canvas, variance, penalty).move(x, observed, plan.inner, _TOLERANCE * level)
        x = prior(x, level, i).clamp_(min=floor)
    return canvas.scene(x)


class _DataStep:
    """Finds the d that minimises ‖M(Kd − error)‖² + penalty · dᵀV⁻¹d, where M keeps what was seen.

    V has the spectrum `variance`. Then d = VKᵀa, and (MKVKᵀM + penalty)a = error is solved by
    conjugate gradients. Were all seen, the preconditioner would solve it at once.
    """

    def __init__(self, canvas: Canvas, variance: Tensor | float, penalty: float) -> None:
        self.canvas, self.back = canvas, canvas.spectrum.conj() * variance
        matrix = self.back * canvas.spectrum + penalty
        self.negated, self.preconditioner = -matrix, 1 / matrix

    def move(self, x: Tensor, observed: Tensor, iterations: int, tolerance: float) -> None:
        """In place, and a channel at a time, which stays in the cache."""
        for c, known in enumerate(self.canvas.seen.expand_as(x).unbind(1)):
            seen = known.to(x.dtype)
            error = (observed[:, c] - self.canvas.blur(x[:, c])).mul_(seen)
            x[:, c] += self._change(error, seen, iterations, tolerance**2 * (1 - seen).sum())

    def _change(self, error: Tensor, seen: Tensor, iterations: int, enough: Tensor) -> Tensor:
        """Stops once the square of the distance to the exact d is known to be `enough` or less."""

        def filtered(spectrum: Tensor, x: Tensor) -> Tensor:
            return self.canvas.filter(x, spectrum).mul_(seen)

        system = System(partial(filtered, self.negated), partial(filtered, self.preconditioner))
        state = Iterate.at_zero(error[:, None])
        patience = 1 if error.is_cpu else 5  # Each test waits for a GPU.
        for i in range(iterations):
            stop = (lambda size: bool(size <= enough)) if i and i % patience == 0 else None
            last, state = state, advance(state, system, stop)
            if state is last:
                break
        return self.canvas.filter(state.x[:, 0], self.back)
