"""Whether a result in half precision can be trusted.

There a slow iteration stalls: each change is rounded away, so the residual is zero far from the
solution. Only the behaviour around the result can show that.
"""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from .._kernels.pytorch import modes
from .iterate import Map, Options, Solution
from .progress import HALF

# In roundings of an item's largest value. With these, maps that contract by up to about 0.75 pass.
_DISTURBANCE, _AGREEMENT = 16, 2
_MOST_STEPS = 12


def precision(fn: Map, x0: Tensor, first: Tensor) -> float:
    """The machine epsilon of the map, whose result at `x0` was `first`.

    Autocast may lower it within the map while the result stays float32. Two more calls show that.
    """
    eps, kind = max(torch.finfo(x.dtype).eps for x in (x0, first)), x0.device.type
    if eps > HALF or not modes.has_autocast_on(kind):
        return eps
    with suppress(RuntimeError), torch.no_grad():  # The map may fail without autocast.
        x = first.to(x0.dtype)  # Unlike a start of zeros, this has digits to lose.
        lowered = fn(x)
        with modes.no_autocast():
            if (fn(x) - lowered).norm() <= 100 * eps * lowered.norm():
                return eps
    return torch.finfo(torch.get_autocast_dtype(kind)).eps


def verified(fn: Map, solution: Solution, options: Options) -> Solution:
    """An item stays `converged` if the iteration comes back to it from above and from below."""
    x, residuals, steps = solution.value, solution.residuals, solution.steps
    flat, eps = x.reshape(len(x), -1).float(), options.eps
    # The caller's own tolerance stands where it lies well above rounding.
    loose = options.tol * residuals[0] >= _DISTURBANCE * eps * flat.norm(dim=1)
    limit, converged = _AGREEMENT * eps * flat.abs().amax(1), solution.converged
    for sign in (1, -1):
        y, back = x * (1 + sign * _DISTURBANCE * eps), loose
        for _ in range(min(_MOST_STEPS, options.max_steps - steps)):
            if (back | ~converged).all():
                break
            y, steps = fn(y).to(x.dtype), steps + 1
            back = back | ((y.reshape(flat.shape) - flat).abs().amax(1) <= limit)
        converged = converged & back
    residuals = torch.cat([residuals, residuals[-1:].expand(steps - solution.steps, -1)])
    return replace(solution, steps=steps, residuals=residuals, converged=converged)
