"""`tb.fixed_point`: the checks around the iteration, and the choice of a derivative."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _checks
from .._interop import like_input, plain
from .._kernels.pytorch.modes import eagerly, transform_depth
from . import implicit
from .iterate import Map, Options, Solution, iterate, warn_if_unfinished
from .progress import HALF
from .rounding import precision, verified

_NO_GRADIENT = (
    "a fixed number of cycles does not end in a steady state and has no gradient; "
    "train the unrolled layer, or leave out `cycles`"
)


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

    The first axis is the batch, and `fn` must treat its items independently. An item has converged
    when ‖fn(x) − x‖ ≤ tol · ‖fn(x0) − x0‖, or when its residual is down to rounding error.

    In half precision a slow iteration stalls far from the solution. There an item counts as
    converged only if a few more calls show that it is right to about two roundings.

    First and second derivatives reach every tensor that `fn` uses. They take two more calls of
    `fn`, and the memory of one, however many iterations there were.

    Args:
        fn: A function from a tensor to a new tensor of the same shape.
        x0: The starting point, a real or complex tensor of shape `(N, ...)`.
        method: "rre" (reduced rank extrapolation), "mpe" (minimal polynomial extrapolation) or
            "plain".
        k: Each cycle extrapolates from k + 1 differences between iterates, and keeps k + 2 iterates
            in memory.
        n: The number of plain iterations at the start of each cycle.
        tol: The iteration stops when the residual has fallen to this fraction of its first value.
        max_steps: The most iterations. An item that has not converged by then gives its best
            iterate, with a warning.

    Returns:
        A `Solution`, whose `value` is shaped like `x0`.
    """
    solution = solve(fn, x0, Options(method, k, n, tol, max_steps))
    return replace(solution, value=like_input(solution.value, x0))


def solve(
    given: Map, x0: Tensor, options: Options, prepare: Callable[[], Map] | None = None
) -> Solution:
    """`prepare` makes a cheaper form of the map, for the calls that need no derivative."""

    def fn(x: Tensor) -> Tensor:
        return plain(_checks.floating("fn(x0)", given(x), real=False))

    if not callable(given):
        raise TypeError(f"fn must be callable, got {given!r}")
    if _checks.floating("x0", x0, real=False).ndim == 0:
        raise ValueError("x0 must have a batch axis, got a scalar; use x0[None]")
    if x0.is_complex():
        return _solve_complex(fn, x0, options)
    x0 = plain(x0).detach()
    # The first call shows whether anything that `fn` uses wants a gradient.
    first = [fn(x0)]
    if first[0].is_complex():
        raise TypeError(f"fn(x0) is {first[0].dtype}, so x0 must be complex too, got {x0.dtype}")
    if first[0].shape != x0.shape:
        raise ValueError(f"fn must keep the shape {tuple(x0.shape)}, got {tuple(first[0].shape)}")
    if transform_depth() > 1 or (transform_depth() and first[0].requires_grad):
        raise RuntimeError(
            "of torch.func, only a single jvp can pass through a fixed point; use "
            "torch.autograd.grad, with create_graph=True for a second derivative"
        )
    has_tangent = forward_ad.unpack_dual(first[0]).tangent is not None
    learning = first[0].requires_grad and torch.is_grad_enabled()
    link = first[0][:0].sum() if has_tangent or options.cycles else None
    first[0] = first[0].detach()
    options = replace(options, eps=precision(fn, x0, first[0]))
    with torch.no_grad():
        primal = prepare() if prepare and not has_tangent else lambda x: fn(x).detach()
        solution = iterate(primal, x0, first, options)
        if options.eps > HALF and options.cycles is None and x0.numel():
            solution = verified(primal, solution, options)
    warn_if_unfinished(solution, options, "the iteration")
    value = solution.value
    if options.cycles is not None and link is not None:
        if has_tangent:
            raise RuntimeError(_NO_GRADIENT)
        value = value + implicit.undifferentiable(link, _NO_GRADIENT) if learning else value
    elif link is not None:
        value = implicit.with_tangent(fn, value, link, options)
    elif learning:
        value = implicit.differentiable(fn, value, options)
    return replace(solution, value=value)


def _solve_complex(fn: Map, x0: Tensor, options: Options) -> Solution:
    """As a real problem of twice the size, so that `fn` need not be holomorphic."""

    def real_map(parts: Tensor) -> Tensor:
        z = fn(torch.view_as_complex(parts.contiguous()))
        if z.shape != x0.shape:
            raise ValueError(f"fn must keep the shape {tuple(x0.shape)}, got {tuple(z.shape)}")
        return torch.view_as_real(z.to(x0.dtype).resolve_conj())

    solution = solve(real_map, torch.view_as_real(x0.resolve_conj()), options)
    return replace(solution, value=torch.view_as_complex(solution.value.contiguous()))
