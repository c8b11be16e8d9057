"""Deblurring photon counts: Richardson–Lucy iterations, with a denoiser between them."""

from torch import Tensor

from .alternation import Prior, Schedule
from .canvas import Canvas

PICTURE = Schedule(12, 0.25, 0.8, 0.2, 24)
SPARSE = Schedule(8, 0.12, 0.8, 0.2, 24, head_start=80)
"""Points on a dark ground take many iterations to form, and a strong denoiser would undo them."""

_SETTLED = 0.03  # A change of the roots that is small beside their noise.


def richardson_lucy(canvas: Canvas, counts: Tensor, iterations: int) -> Tensor:
    """What the whole canvas holds, by iterations with momentum."""
    observed, seen = canvas.extend(counts.clamp(min=0)), canvas.seen.to(counts.dtype)
    exposure = canvas.adjoint(seen).clamp_(min=1e-3)
    x = before = canvas.blur(observed).clamp_(min=1e-3)
    observed *= seen
    for i in range(iterations):
        ahead = x * (x / before).clamp_(0.25, 4).pow_(i / (i + 3))
        ratio = observed / canvas.blur(ahead).clamp_(min=1e-4)
        before, x = x, (ahead * canvas.adjoint(ratio) / exposure).clamp_(min=1e-6)
    return x


def poisson(canvas: Canvas, counts: Tensor, prior: Prior, span: float, plan: Schedule) -> Tensor:
    """The scene whose blur has `counts` as its photon counts. Their roots span about `span`.

    The prior sees roots, whose noise is ½ at any brightness. The data step is Richardson–Lucy's
    with a penalty on the root's distance from the denoised one. Its closed form is never negative.
    """
    seen = canvas.seen.to(counts.dtype)
    exposure = canvas.adjoint(seen).clamp_(min=0)
    dim = 1e-4 * max(counts.mean().item(), 1e-3)
    root = target = richardson_lucy(canvas, counts, plan.head_start).clamp_(min=dim).sqrt_()
    observed = canvas.embed(counts.clamp(min=0)) * seen
    for i, level in enumerate(plan.levels(0.5 / span)):
        penalty, before = 0.5 * plan.weight / (level * span) ** 2, root
        for j in range(plan.inner):
            ahead = (root * (root / before).clamp_(0.5, 2).pow_(j / (j + 2))).square_()
            ratio = observed / canvas.blur(ahead).clamp_(min=dim)
            expected = ahead * canvas.adjoint(ratio).clamp_(min=0)
            half, total = penalty / 2 * target, exposure + penalty
            before, root = root, (half + (half.square() + total * expected).sqrt_()) / total
            if j >= 4 and (root - before)[canvas.frame].abs_().max() < _SETTLED:
                break
        root = target = (span * prior(root / span, level, i)).clamp_(min=dim**0.5)
    return canvas.scene(root.square())
