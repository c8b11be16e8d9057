"""Steps of equations as operators, with one kernel for each direction."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import Function, Tensors, Trial, planned, require, run
from ..layout import widened
from ..tracing.graph import as_one, is_recorded
from ..tracing.operations import stencil_of
from . import flops as counting
from . import modes
from .memory import allocate
from .operators import TorchOperator, register

_POSITIVE = {"beta": 1, "lam": -2, "dt": 2, "contrast": -1}
"""The arguments that are positive, each with the power of a length that is its unit."""
_POSITIVE |= dict.fromkeys(("eta", "at_edges", "across", "down", "through"), 0)


class Fused(TorchOperator):
    """`definition(*tensors, *options, backend)`, run by the kernels `name` and `name_backward`.

    The strings are parts of the operator's schema. The result is like the first tensor, and only
    the inputs are kept for the backward pass. `flops` is about what it takes for each sample,
    channel and axis.
    """

    def __init__(
        self, name: str, tensors: str, options: str, definition: Function, *, flops: int
    ) -> None:
        self.definition, self.count = definition, tensors.count("Tensor")
        arguments = f"{tensors}, {options}, str backend"
        super().__init__(name, arguments, counting.per_sample(flops))
        results = ", ".join(["Tensor"] * self.count)
        schema = f"(Tensor grad, {arguments}, bool[]? wanted=None) -> ({results})"
        self._adjoint = register(f"{name}_backward", schema, self._run_adjoint, self._grad_shapes)
        counting.define(self._adjoint, counting.per_sample(3 * flops))  # It repeats the step.
        self._trial = Trial(partial(self._reference, "torch"), self._sample)
        self._trial_back = Trial(
            partial(self._reference_back, "torch"),
            lambda grad, *args: [_suited("grad", grad, 1.0), *self._sample(*args)],
        )

    def __call__(self, *args: Any, dtype: torch.dtype | None = None) -> Tensor:
        """With a `dtype` for the result, images may be of a half type. They count as float32."""
        if dtype is not None:
            return self.bound(*args, dtype=dtype)(*args[: self.count])
        if args[-1] == "torch":
            return self.definition(*args)
        tensors = args[: self.count]
        if is_recorded(args[0]):
            stencil = stencil_of(self.name, tensors, args[self.count : -1])
            return as_one(self._for_any_mask if stencil else self, args, args[0].shape, stencil)
        # In an ordinary call, the dispatcher would take longer than a small step.
        return self.bound(*args)(*tensors) if modes.is_eager(tensors) else super().__call__(*args)

    def follows_definition(self) -> bool:
        return modes.under_transform()  # The backward kernel has no rules for transforms.

    def bound(self, *args: Any, dtype: torch.dtype | None = None) -> Function:
        """This call as a function of its tensors, for others with the same layouts and types.

        All checks are made once, so it is for use at once, by a caller that knows its tensors.
        """
        rest, call = args[self.count :], self.__call__
        if args[-1] != "torch" and modes.is_eager(args[: self.count]):
            require(args[-1], args[0].device)
            tensors, options, backend = self._split(args)
            kernel = planned(self.name, tensors, options, backend, self._trial, None, dtype)
            if kernel is not None:
                recorded = torch.is_grad_enabled()
                return partial(_Step.apply, self, kernel, rest) if recorded else kernel
            call = self._operator
        if dtype is None:
            return lambda *given: call(*given, *rest)
        return lambda *given: call(*map(widened, given), *rest).to(dtype)

    def _split(self, args: Sequence[Any]) -> tuple[Tensors, tuple[Any, ...], str]:
        """The tensors, the options and the back end."""
        given = args[self.count : self._backend]
        options = tuple([tuple(x) if isinstance(x, list) else x for x in given])
        return args[: self.count], options, args[self._backend]

    def _reference(self, backend: str, *args: Any) -> Tensor:
        return self.definition(*args, backend)

    def _for_any_mask(self, *args: Any) -> Tensor:
        """The definition. As in a formula, every positive value of a mask counts as one."""
        pairs = zip(self.names, args, strict=True)
        return self.definition(*((x > 0).to(x) if name == "inside" else x for name, x in pairs))

    def _reference_back(self, backend: str, grad: Tensor, *args: Any) -> list[Tensor | None]:
        return _vjp(self.definition, grad, args[: self.count], (*args[self.count :], backend))

    def _sample(self, *args: Any) -> list[Tensor | None]:
        """Tensors for the self-check, from uniform random ones and the call's options."""
        named = dict(zip(self.names, args, strict=False))
        h = min(named.get("spacing", [1.0]))
        return [_suited(name, named[name], h) for name in self.names[: self.count]]

    def forward(self, *args: Any) -> Tensor:
        tensors, options, backend = self._split(args)
        reference = partial(self._reference, backend)
        return run(self.name, reference, tensors, options, backend, self._trial).contiguous()

    def save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[: self.count])
        ctx.rest = inputs[self.count :]

    def backward(self, ctx: Any, grad: Tensor, skipped: int = 0) -> tuple[Tensor | None, ...]:
        """The gradients of all arguments. In `ctx`, the tensors follow that many `skipped` ones."""
        wanted = ctx.needs_input_grad[skipped : skipped + self.count]
        tensors = ctx.saved_tensors
        if torch.is_grad_enabled() or modes.under_transform():  # The kernel has no derivative.
            grads = _vjp(self.definition, grad, tensors, ctx.rest)
        elif modes.is_eager([grad, *tensors]) and grad.data_ptr():  # Lazy zeros have no address.
            grads = self._gradients(grad, (*tensors, *ctx.rest), wanted)
        else:
            grads = self._adjoint(grad, *tensors, *ctx.rest, wanted)
        chosen = (g if need else None for g, need in zip(grads, wanted, strict=True))
        return *chosen, *[None] * len(ctx.rest)

    def _wanted(self, args: Sequence[Any]) -> tuple[bool, ...]:
        flags = args[len(self.names) :] and args[-1] or [True] * self.count
        return tuple([x is not None and flag for x, flag in zip(args, flags, strict=False)])

    def _gradients(self, grad: Tensor, args: Sequence[Any], wanted: tuple[bool, ...]) -> Any:
        tensors, options, backend = self._split(args)
        name, reference = f"{self.name}_backward", partial(self._reference_back, backend)
        return run(name, reference, (grad, *tensors), options, backend, self._trial_back, wanted)

    def _run_adjoint(self, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
        wanted = self._wanted(args)
        rows = zip(self._gradients(grad, args, wanted), args[: self.count], wanted, strict=True)
        return tuple(
            [g.to(x.dtype).contiguous() if need else _nothing(grad) for g, x, need in rows]
        )

    def _grad_shapes(self, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
        pairs = zip(args, self._wanted(args), strict=False)
        return tuple(x.new_empty(x.shape) if need else _nothing(grad) for x, need in pairs)


class _Step(torch.autograd.Function):
    """A planned kernel under autograd, without the dispatcher."""

    @staticmethod
    def forward(ctx: Any, op: Fused, kernel: Function, rest: Sequence[Any], *tensors: Any) -> Any:
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        ctx.op, ctx.rest = op, rest
        ctx.same_images = len(tensors) > 1 and tensors[0] is tensors[1]
        return kernel(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        grads = list(ctx.op.backward(ctx, grad, 3)[: ctx.op.count])
        # A layer's first step takes its input twice. Autograd would add up in fresh memory.
        if ctx.same_images and grads[0] is not None and modes.is_cpu_inference(grads[0]):
            grads[:2] = torch.add(*grads[:2], out=allocate(grad)), None
        return None, None, None, *grads


def _suited(name: str, x: Tensor | None, h: float) -> Tensor | None:
    """From values in [0, 1) to ones at which the argument matters, on a grid with the spacing h."""
    if x is None:
        return None
    if name in ("mask", "inside"):
        return (x > 0.2).to(x.dtype)
    return (0.5 + x) * h ** _POSITIVE[name] if name in _POSITIVE else 2 * x - 1


def _nothing(like: Tensor) -> Tensor:
    """The gradient of a tensor that is absent, or needs none."""
    return like.new_empty(like.shape[0], 0, *like.shape[2:])


def _vjp(
    definition: Function, grad: Tensor, tensors: Tensors, options: Sequence[Any]
) -> list[Tensor | None]:
    """The gradients of all tensors, by differentiating the definition."""

    def step(given: dict[int, Tensor]) -> Tensor:
        return definition(*(widened(given.get(i)) for i in range(len(tensors))), *options)

    grad, present = widened(grad), {i: x for i, x in enumerate(tensors) if x is not None}
    if modes.under_transform():
        (grads,) = torch.func.vjp(step, present)[1](grad)
        return [grads.get(i) for i in range(len(tensors))]
    # Unlike `torch.func`, this works under the caller's hooks for saved tensors.
    again = torch.is_grad_enabled()
    with modes.recording():
        # Each argument gets a node of its own, since one tensor may be passed twice.
        own = {
            i: x.view_as(x) if again and x.requires_grad else x.detach().requires_grad_()
            for i, x in present.items()
        }
        found = torch.autograd.grad(
            step(own), list(own.values()), grad, create_graph=again, materialize_grads=True
        )
    grads = dict(zip(own, found, strict=True))
    return [grads.get(i) for i in range(len(tensors))]
