"""Fixed points, and their gradients by implicit differentiation."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .. import _checks
from .._interop import like_input, plain
from .._kernels.pytorch.modes import eagerly
from .iterate import Map, Options, Solution, iterate


@eagerly
def fixed_point(
    fn: Map,
    x0: Tensor,
    *,
    method: str = "rre",
    k: int = 6,
    n: int = 0,
    tol: float = 1e-4,
    max_steps: int = 1000,
) -> Solution:
    """Solve x = fn(x) by iteration, sped up by vector extrapolation.

    Axis 0 is the batch, and `fn` must treat its items independently. An item has converged
    when ‖fn(x) − x‖ ≤ tol · ‖fn(x0) − x0‖, or when the residual is down to rounding. One that
    does not converge gives its best iterate, with a warning.

    Gradients reach whatever `fn` closes over. They take one more call of `fn`, and memory that
    does not grow with the number of steps.

    Args:
        fn: Maps a tensor to a new one of the same shape.
        x0: Where to start, real or complex.
        method: "rre" (reduced rank), "mpe" (minimal polynomial) or "plain".
        k: Each cycle extrapolates from k + 1 differences.
        n: Plain steps at the start of each cycle.
        tol: The factor by which to cut the residual.
        max_steps: The most calls of `fn`.
    """
    solution = solve(fn, x0, Options(method, k, n, tol, max_steps))
    return replace(solution, value=like_input(solution.value, x0))


def solve(given: Map, x0: Tensor, options: Options, subject: str = "the iteration") -> Solution:
    def fn(x: Tensor) -> Tensor:
        return plain(_checks.floating("fn(x0)", given(x), real=False))

    if not callable(given):
        raise TypeError(f"fn must be callable, got {given!r}")
    if _checks.floating("x0", x0, real=False).ndim == 0:
        raise ValueError("x0 must have a batch axis, got a scalar; use x0[None]")
    if x0.is_complex():
        return _solve_complex(fn, x0, options, subject)
    x0 = plain(x0).detach()
    # The first call shows whether anything that `fn` uses wants a gradient.
    first = [fn(x0)]
    if first[0].is_complex():
        raise TypeError(f"fn(x0) is {first[0].dtype}, so x0 must be complex too, got {x0.dtype}")
    if first[0].shape != x0.shape:
        raise ValueError(f"fn must keep the shape {tuple(x0.shape)}, got {tuple(first[0].shape)}")
    learning = first[0].requires_grad and torch.is_grad_enabled()
    first[0] = first[0].detach()
    with torch.no_grad():
        solution = iterate(fn, x0, first, options)
    _warn_if_unfinished(solution, options, subject)
    if not learning:
        return solution
    point = solution.value.detach().requires_grad_()
    return replace(solution, value=_Implicit.apply(fn(point), (point, options)))


def _solve_complex(fn: Map, x0: Tensor, options: Options, subject: str) -> Solution:
    """As a real problem of twice the size, so that `fn` need not be holomorphic."""

    def real_map(parts: Tensor) -> Tensor:
        z = fn(torch.view_as_complex(parts.contiguous()))
        if z.shape != x0.shape:
            raise ValueError(f"fn must keep the shape {tuple(x0.shape)}, got {tuple(z.shape)}")
        return torch.view_as_real(z.to(x0.dtype).resolve_conj())

    solution = solve(real_map, torch.view_as_real(x0.resolve_conj()), options, subject)
    return replace(solution, value=torch.view_as_complex(solution.value.contiguous()))


def _warn_if_unfinished(solution: Solution, options: Options, subject: str) -> None:
    exhausted = solution.steps == options.max_steps
    finite, converged = torch.stack([solution.residuals[-1].isfinite(), solution.converged]).cpu()
    diverged = ~finite & ~converged
    if diverged.any():
        items, cause = diverged, "met NaN or infinity"
    elif exhausted and not converged.all():
        items, cause = ~converged, f"did not converge in max_steps={options.max_steps}"
    else:
        return
    warnings.warn(
        f"{subject} {cause} for items {items.nonzero()[:, 0].tolist()}; using the best iterate",
        RuntimeWarning,
        stacklevel=4,
    )


class _Implicit(torch.autograd.Function):
    """Passes x* on, and hands fn(x*) the adjoint a = grad + Jᵀa in place of grad."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, problem: tuple[Tensor, Options]) -> Tensor:
        ctx.point, ctx.options = problem
        ctx.save_for_backward(image)
        return ctx.point.detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if ctx.options.cycles is not None:
            raise RuntimeError(
                "a fixed number of cycles does not end in a steady state and has no gradient; "
                "train the unrolled layer, or leave out `cycles`"
            )
        (image,) = ctx.saved_tensors

        def adjoint(a: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(
                image, ctx.point, a, retain_graph=True, materialize_grads=True
            )
            return grad + pulled

        return solve(adjoint, grad, ctx.options, "the gradient's iteration").value, None
