"""Functions as PyTorch operators, so that autograd, the compiler and exporters take kernels."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import Function, Tensors, Trial, planned, require, run
from . import flops as counting
from . import modes

_SPACE = "torch_beltrami"

_POSITIVE = {"beta": 1, "lam": -2, "dt": 2, "contrast": -1}
"""The arguments that are positive, each with the power of a length that is its unit."""
_POSITIVE |= dict.fromkeys(("eta", "at_edges", "across", "down", "through"), 0)


def opaque(name: str, schema: str, function: Function, fake: Function) -> Any:
    """An operator that tracers do not look into."""
    torch.library.define(f"{_SPACE}::{name}", schema)
    torch.library.impl(f"{_SPACE}::{name}", "default", function)
    torch.library.register_fake(f"{_SPACE}::{name}", fake)
    return getattr(getattr(torch.ops, _SPACE), name).default


def composite(name: str, schema: str, function: Function) -> Any:
    """An operator that `torch.export` keeps, and that calls `function` when it is run or lowered.

    So the same exported program can use kernels in Python, and standard operators outside it.
    """
    torch.library.define(f"{_SPACE}::{name}", schema)
    torch.library.impl(f"{_SPACE}::{name}", "CompositeImplicitAutograd", function)
    return getattr(getattr(torch.ops, _SPACE), name).default


class _Arguments(NamedTuple):
    tensors: Tensors
    options: tuple[Any, ...]
    backend: str


class Fused:
    """`definition(*tensors, *options, backend)`, run by the kernels `name` and `name_backward`.

    The strings are parts of an operator's schema. The result is like the first tensor, and only
    the inputs are kept for the backward pass. `flops` is about what it takes for each sample,
    channel and axis.
    """

    def __init__(
        self, name: str, tensors: str, options: str, definition: Function, *, flops: int
    ) -> None:
        self.name, self.definition, self.count = name, definition, tensors.count("Tensor")
        arguments = f"{tensors}, {options}, str backend"
        self._length, results = arguments.count(",") + 1, ", ".join(["Tensor"] * self.count)
        self._names = [argument.split()[-1] for argument in arguments.split(",")]
        schema = f"({arguments}) -> Tensor"
        self._kernel = opaque(f"{name}_kernel", schema, self._forward, _like_first)
        schema_back = f"(Tensor grad, {arguments}, bool[]? wanted=None) -> ({results})"
        self._adjoint = opaque(f"{name}_backward", schema_back, self._backward, self._grad_shapes)
        torch.library.register_autograd(self._kernel, self.differentiate, setup_context=self._save)
        counting.define(self._kernel, counting.per_sample(flops))
        counting.define(self._adjoint, counting.per_sample(3 * flops))  # It repeats the step.
        self._operator = composite(name, schema, self._lower)
        self._trial = Trial(partial(self._reference, "torch"), self._sample)
        self._trial_back = Trial(
            partial(self._reference_back, "torch"),
            lambda grad, *args: [_suited("grad", grad, 1.0), *self._sample(*args)],
        )

    def __call__(self, *args: Any) -> Tensor:
        require(args[-1], args[0].device)
        if args[-1] == "torch" or modes.under_transform():
            return self.definition(*args)
        if modes.is_eager(
            args[: self.count]
        ):  # The dispatcher would take longer than a small step.
            return self.bound(*args)(*args[: self.count])
        return self._lower(*args) if torch.jit.is_tracing() else self._operator(*args)

    def bound(self, *args: Any) -> Function:
        """This call as a function of its tensors, for others with the same shapes and strides.

        All checks are made once, so it is for use at once, by a caller that knows its tensors.
        """
        rest = args[self.count :]
        if args[-1] != "torch" and modes.is_eager(args[: self.count]):
            require(args[-1], args[0].device)
            tensors, options, backend = self._split(args)
            kernel = planned(self.name, tensors, options, backend, self._trial)
            if kernel is None:
                return lambda *given: self._operator(*given, *rest)
            return partial(_Step.apply, self, kernel, rest) if torch.is_grad_enabled() else kernel
        return lambda *given: self(*given, *rest)

    def _split(self, args: Sequence[Any]) -> _Arguments:
        given = args[self.count : self._length - 1]
        options = tuple([tuple(x) if isinstance(x, list) else x for x in given])
        return _Arguments(args[: self.count], options, args[self._length - 1])

    def _reference(self, backend: str, *args: Any) -> Tensor:
        return self.definition(*args, backend)

    def _reference_back(self, backend: str, grad: Tensor, *args: Any) -> list[Tensor | None]:
        return _pull_back(self.definition, grad, args[: self.count], (*args[self.count :], backend))

    def _sample(self, *args: Any) -> list[Tensor | None]:
        """Tensors for the self-check, from uniform random ones and the call's options."""
        named = dict(zip(self._names, args, strict=False))
        h = min(named.get("spacing", [1.0]))
        return [_suited(name, named[name], h) for name in self._names[: self.count]]

    def _lower(self, *args: Any) -> Tensor:
        counting.announce()
        plain = modes.leaving_python() or modes.under_transform()
        return self.definition(*args) if plain else self._kernel(*args)

    def _forward(self, *args: Any) -> Tensor:
        tensors, options, backend = self._split(args)
        reference = partial(self._reference, backend)
        return run(self.name, reference, tensors, options, backend, self._trial).contiguous()

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[: self.count])
        ctx.rest = inputs[self.count :]

    def differentiate(self, ctx: Any, grad: Tensor, skipped: int = 0) -> tuple[Tensor | None, ...]:
        """The gradients of all arguments. In `ctx`, the tensors follow that many `skipped` ones."""
        wanted = ctx.needs_input_grad[skipped : skipped + self.count]
        tensors = ctx.saved_tensors
        if torch.is_grad_enabled() or modes.under_transform():  # The kernel has no derivative.
            grads = _pull_back(self.definition, grad, tensors, ctx.rest)
        elif modes.is_eager([grad, *tensors]) and grad.data_ptr():  # Lazy zeros have no address.
            grads = self._gradients(grad, self._split((*tensors, *ctx.rest)), wanted)
        else:
            grads = self._adjoint(grad, *tensors, *ctx.rest, wanted)
        chosen = (g if need else None for g, need in zip(grads, wanted, strict=True))
        return *chosen, *[None] * len(ctx.rest)

    def _wanted(self, args: Sequence[Any]) -> tuple[bool, ...]:
        flags = args[self._length :] and args[self._length] or [True] * self.count
        return tuple([x is not None and flag for x, flag in zip(args, flags, strict=False)])

    def _gradients(self, grad: Tensor, arguments: _Arguments, wanted: tuple[bool, ...]) -> Any:
        tensors, options, backend = arguments
        name, reference = f"{self.name}_backward", partial(self._reference_back, backend)
        return run(name, reference, (grad, *tensors), options, backend, self._trial_back, wanted)

    def _backward(self, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
        wanted = self._wanted(args)
        pairs = zip(self._gradients(grad, self._split(args), wanted), wanted, strict=True)
        return tuple([g.contiguous() if need else _nothing(grad) for g, need in pairs])

    def _grad_shapes(self, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
        pairs = zip(args, self._wanted(args), strict=False)
        return tuple(x.new_empty(x.shape) if need else _nothing(grad) for x, need in pairs)


class _Step(torch.autograd.Function):
    """A planned kernel under autograd, without the dispatcher."""

    @staticmethod
    def forward(ctx: Any, op: Fused, kernel: Function, rest: Sequence[Any], *tensors: Any) -> Any:
        ctx.save_for_backward(*tensors)
        ctx.op, ctx.rest = op, rest
        return kernel(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.op.differentiate(ctx, grad, 3)[: ctx.op.count]


def _suited(name: str, x: Tensor | None, h: float) -> Tensor | None:
    """From values in [0, 1) to ones at which the argument matters, on a grid with the spacing h."""
    if x is None:
        return None
    if name in ("mask", "inside"):
        return (x > 0.2).to(x.dtype)
    return (0.5 + x) * h ** _POSITIVE[name] if name in _POSITIVE else 2 * x - 1


def _like_first(u: Tensor, *_: Any) -> Tensor:
    return u.new_empty(u.shape)


def _nothing(like: Tensor) -> Tensor:
    """The gradient of a tensor that is absent, or needs none."""
    return like.new_empty(like.shape[0], 0, *like.shape[2:])


def _pull_back(
    definition: Function, grad: Tensor, tensors: Tensors, options: Sequence[Any]
) -> list[Tensor | None]:
    """The gradients of all tensors, by differentiating the definition."""

    def step(given: dict[int, Tensor]) -> Tensor:
        return definition(*(given.get(i) for i in range(len(tensors))), *options)

    present = {i: x for i, x in enumerate(tensors) if x is not None}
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
