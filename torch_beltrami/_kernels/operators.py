"""Functions as PyTorch operators, so that autograd, the compiler and exporters take kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import flops as counting
from . import modes, require, run
from .check import Function, Tensors

_SPACE = "torch_beltrami"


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


def fused(name: str, tensors: str, options: str, definition: Function, *, flops: int) -> Function:
    """`definition(*tensors, *options, backend)`, run by the kernels `name` and `name_backward`.

    The strings are parts of an operator's schema. The result is like the first tensor, and only
    the inputs are kept for the backward pass. `flops` is about what it takes for each sample,
    channel and axis.
    """
    count, arguments = tensors.count("Tensor"), f"{tensors}, {options}, str backend"

    def forward(*args: Any) -> Tensor:
        def reference(*rest: Any) -> Tensor:
            return definition(*rest, args[-1]).contiguous()

        return run(name, reference, args[:count], args[count:-1], args[-1])

    def backward(*args: Any) -> tuple[Tensor, ...]:
        def reference(grad: Tensor, *rest: Any) -> list[Tensor | None]:
            tail = (*rest[count:], args[-1])
            return _pull_back(definition, grad, rest[:count], tail)

        grads = run(
            f"{name}_backward", reference, args[: count + 1], args[count + 1 : -1], args[-1]
        )
        return tuple(_nothing(args[1]) if g is None else g.contiguous() for g in grads)

    def backward_shapes(grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
        return tuple(_nothing(grad) if x is None else x.new_empty(x.shape) for x in args[:count])

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:count])
        ctx.options = inputs[count:]

    def differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or modes.under_transform():  # The kernel has no derivative.
            grads = _pull_back(definition, grad, ctx.saved_tensors, ctx.options)
        else:
            grads = adjoint(grad, *ctx.saved_tensors, *ctx.options)
        wanted = (g if need else None for g, need in zip(grads, ctx.needs_input_grad, strict=False))
        return *wanted, *[None] * len(ctx.options)

    def lower(*args: Any) -> Tensor:
        counting.announce()
        plain = modes.leaving_python() or modes.under_transform()
        return definition(*args) if plain else kernel(*args)

    def call(*args: Any) -> Tensor:
        require(args[-1], args[0].device)
        if args[-1] == "torch" or modes.under_transform():
            return definition(*args)
        if modes.is_inference_on_cpu(args[:count]):  # The dispatcher takes a tenth of a step.
            return forward(*args)
        return lower(*args) if torch.jit.is_tracing() else operator(*args)

    schema, results = f"({arguments}) -> Tensor", ", ".join(["Tensor"] * count)
    kernel = opaque(f"{name}_kernel", schema, forward, lambda u, *_: u.new_empty(u.shape))
    schema_back = f"(Tensor grad, {arguments}) -> ({results})"
    adjoint = opaque(f"{name}_backward", schema_back, backward, backward_shapes)
    torch.library.register_autograd(kernel, differentiate, setup_context=save)
    counting.define(kernel, counting.per_sample(flops))
    counting.define(adjoint, counting.per_sample(3 * flops))  # It repeats the forward pass.
    operator = composite(name, schema, lower)
    return call


def _nothing(like: Tensor) -> Tensor:
    """The gradient of a tensor that is absent."""
    return like.new_empty(like.shape[0], 0, *like.shape[2:])


def _pull_back(
    definition: Function, grad: Tensor, tensors: Tensors, options: Sequence[Any]
) -> list[Tensor | None]:
    def step(given: dict[int, Tensor]) -> Tensor:
        return definition(*(given.get(i) for i in range(len(tensors))), *options)

    (grads,) = torch.func.vjp(step, {i: x for i, x in enumerate(tensors) if x is not None})[1](grad)
    return [grads.get(i) for i in range(len(tensors))]
