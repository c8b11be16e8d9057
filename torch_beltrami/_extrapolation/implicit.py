"""The derivatives of a fixed point x = f(x, θ), where θ is whatever f closes over.

Let J be the Jacobian of f in x at the solution, held constant. The correction

    x ← x + (I − J)⁻¹ (f(x, θ) − x)

leaves the solution's value as it is, and makes one more of its derivatives in θ right. So two
corrections give the first and second derivatives, and autograd itself finds the way to θ. For a
first derivative only the last correction matters, and the backward pass skips the other.
"""

import weakref
from collections.abc import Callable
from threading import Event
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks

from .._kernels.pytorch.memory import copy_of
from .iterate import Map, Options, has_diverged, iterate, warn_if_unfinished


def differentiable(fn: Map, solution: Tensor, options: Options) -> Tensor:
    """`solution`, with first and second derivatives in the tensors that `fn` uses."""
    x, saved, second_order = solution.detach().requires_grad_(), _Saved(), Event()
    for is_last in (False, True):
        with saved.recording():
            image = fn(x)
        jacobian = _Jacobian(image, x, options)
        x = _Correction.apply(image, x, jacobian, second_order, saved if is_last else None)
    return x


def with_tangent(fn: Map, solution: Tensor, first: Tensor, options: Options) -> Tensor:
    """`solution`, with its derivative in forward mode. `first` is any result of `fn`."""

    def advance(tangent: Tensor) -> Tensor:
        return forward_ad.unpack_dual(fn(forward_ad.make_dual(solution, tangent))).tangent

    tangent = _solve_linear(advance, torch.zeros_like(solution), options)
    zero = undifferentiable(
        forward_ad.unpack_dual(first).primal,
        "forward and reverse mode cannot be combined through a fixed point; for a second "
        "derivative, use torch.autograd.grad with create_graph=True",
    )
    zero = forward_ad.unpack_dual(zero).primal
    return forward_ad.make_dual(solution + zero, tangent + zero)


def undifferentiable(source: Tensor, reason: str) -> Tensor:
    """A zero that raises if it is differentiated in anything that `source` depends on."""
    return _Refusal.apply(source, reason)


def _solve_linear(fn: Map, start: Tensor, options: Options) -> Tensor:
    """An item that overflows becomes NaN, so that a `GradScaler` sees it."""
    with torch.no_grad():
        solution = iterate(fn, start, [fn(start)], options)
    warn_if_unfinished(solution, options, "the gradient's iteration", overflow=False)
    failed = has_diverged(solution).view(-1, *[1] * (start.ndim - 1))
    return solution.value.masked_fill_(failed, torch.nan)


class _Saved:
    """The tensors that the two equal calls of f save for autograd.

    They are kept once, by the last correction, and fetched once in a backward pass. If each step
    of the adjoint's iteration fetched them, it would make `torch.utils.checkpoint` run again.
    """

    def __init__(self) -> None:
        self.tensors: list[Tensor] | None = []
        self.keeper: Callable[[], Any] = lambda: None

    def recording(self) -> saved_tensors_hooks:
        earlier = list(enumerate(self.tensors or ()))[::-1]

        def pack(x: Tensor) -> int:
            assert self.tensors is not None
            if earlier and _are_alike(x, (twin := earlier.pop())[1]):
                return twin[0]
            self.tensors.append(x.detach())
            return len(self.tensors) - 1

        return saved_tensors_hooks(pack, lambda index: self.fetch()[index])

    def fetch(self) -> list[Tensor]:
        if self.tensors is None:
            if (keeper := self.keeper()) is None:
                raise RuntimeError("keep the fixed point to differentiate what `fn` made with it")
            self.tensors = list(keeper.saved_tensors)
        return self.tensors


def _are_alike(a: Tensor, b: Tensor) -> bool:
    return (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)


class _Jacobian:
    """J, from the graph of one call of f. It holds that graph, but not the call's result."""

    def __init__(self, image: Tensor, x: Tensor, options: Options) -> None:
        self.edge, self.x, self.options = get_gradient_edge(image), x, options
        self.link = image[:0].sum()
        """A node that takes this runs before the graph of f, and so before that is freed."""

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """(I − J)⁻¹ rhs, or (I − Jᵀ)⁻¹ rhs."""
        output, point = self.edge, self.x
        if not transposed:  # Jᵀa is linear in a, so its own backward pass multiplies by J.
            with torch.enable_grad():
                point = torch.zeros_like(rhs, requires_grad=True)
                output = _vjp(self.edge, self.x, point, create_graph=True)
        return _solve_linear(lambda v: rhs + _vjp(output, point, v), rhs, self.options)


def _vjp(output: Any, x: Tensor, v: Tensor, create_graph: bool = False) -> Any:
    if isinstance(output, Tensor) and not output.requires_grad:  # J is zero.
        return torch.zeros_like(v)
    (grad,) = torch.autograd.grad([output], x, [v], True, create_graph, allow_unused=True)
    return torch.zeros_like(v) if grad is None else grad.to(v.dtype)


class _Correction(torch.autograd.Function):
    """`second_order` is set once a backward pass has built a graph. Only the last has `saved`."""

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, x: Tensor, jacobian: _Jacobian, second_order: Event, saved: Any
    ) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.jacobian, ctx.second_order, ctx.is_last = jacobian, second_order, saved is not None
        if saved is None:
            return x.detach()
        ctx.save_for_backward(*saved.fetch())
        # Both references are weak, so that the tensors go when the graphs of f are freed.
        saved.tensors, saved.keeper, ctx.saved = None, weakref.ref(ctx), weakref.ref(saved)
        return copy_of(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.is_last and (saved := ctx.saved()) is not None:
            saved.tensors = list(ctx.saved_tensors)
        if torch.is_grad_enabled():
            ctx.second_order.set()
        to_image, to_x, both = None, None, ctx.second_order.is_set()
        if grad is not None and (ctx.is_last or both):
            to_image = _Inverse.apply(grad, ctx.jacobian.link, ctx.jacobian, True)
            to_x = grad - to_image if ctx.is_last and both else None
        return to_image, to_x, None, None, None


class _Inverse(torch.autograd.Function):
    """`_Jacobian.solve`, as a linear function of the right-hand side."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, link: Tensor, jacobian: _Jacobian, transposed: bool) -> Any:
        ctx.jacobian, ctx.transposed = jacobian, transposed
        return jacobian.solve(rhs, transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        link, to_rhs, to_link = ctx.jacobian.link, None, None
        if ctx.needs_input_grad[0]:
            to_rhs = _Inverse.apply(grad, link, ctx.jacobian, not ctx.transposed)
        if torch.is_grad_enabled():
            to_link = undifferentiable(link, "a fixed point has only first and second derivatives")
        return to_rhs, to_link, None, None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(source: Tensor, reason: str) -> Tensor:
        return source.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.reason = inputs[1]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent.new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(ctx.reason)
