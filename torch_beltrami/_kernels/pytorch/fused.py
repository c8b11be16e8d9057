"""Steps of equations as operators, with one kernel for each direction."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .. import Function, Tensors, Trial, planned, require, run
from ..compiler.runner import Call
from ..formulas import FORMULAS
from ..layout import widened
from ..tracing.graph import as_one, is_recorded
from ..tracing.operations import stencil_of
from . import flops as counting
from . import modes
from .declaration import MASK, Argument, Plane, arguments_of
from .memory import allocate
from .operators import TorchOperator, register


def fused_by(formula: Callable[..., Call | None], *, flops: int) -> Callable[[Function], "Fused"]:
    """Makes an operator of `definition(*tensors, grid, backend, *options)`, under its name.

    Its images come before its maps, and its result is shaped like the first, or is a `Plane`. The
    formula takes the same arguments by name, with the grid's fields in place of the grid, and may
    decline with None. `flops` is about the work for each sample, channel and axis.
    """
    return lambda definition: Fused(definition, formula, flops)


class Fused(TorchOperator):
    """It runs the kernels `name` and `name_backward`, and keeps only its inputs for the latter.

    Only `__call__` and `bound` take a grid. Elsewhere its mask is the last tensor, and its other
    fields are the first options, which follow `backend`.
    """

    def __init__(self, function: Function, formula: Function, flops: int) -> None:
        declared, name = arguments_of(function), function.__name__
        self.function, self._formula = function, formula
        self._roles: list[Any] = [*(x.role for x in declared if x.role), MASK]
        self.count, self._is_plane = len(self._roles), function.__annotations__["return"] is Plane
        *tensors, grid, backend = declared[: self.count + 1]
        self._grid, (spacing, mask, *borders) = grid.kind, arguments_of(grid.kind)
        fields = [Argument(x.name, x.kind) for x in (mask, backend, *borders)]
        fields.insert(2, Argument(spacing.name, Sequence[float]))
        arguments = [*tensors, *fields, *declared[self.count + 1 :]]
        super().__init__(name, arguments, counting.per_sample(flops))
        FORMULAS[name] = self._call
        results = ", ".join(["Tensor"] * self.count)
        schema = f"(Tensor grad, bool[] wanted, {', '.join(map(str, arguments))}) -> ({results})"
        self.adjoint = register(f"{name}_backward", schema, self._run_adjoint, self._grad_shapes)
        counting.define(self.adjoint, counting.per_sample(3 * flops))  # It repeats the step.
        self._trial = Trial(partial(self._reference, "torch"), self._sample, self._fits)
        self._trial_back = Trial(
            partial(self._reference_back, "torch"),
            lambda grad, *args: [2 * grad - 1, *self._sample(*args)],
            lambda grad, *args: self._fits(*args) and [*grad.shape] == self._shape(args[0]),
        )

    def _flat(self, args: Sequence[Any]) -> tuple[Any, ...]:
        (spacing, mask, *borders), backend = args[self.count - 1 : self.count + 1]
        return *args[: self.count - 1], mask, backend, spacing, *borders, *args[self.count + 1 :]

    def definition(self, *args: Any) -> Tensor:
        (*tensors, mask, backend, spacing), rest = args[: self.count + 2], args[self.count + 2 :]
        borders = len(self._grid._fields) - 2
        grid = self._grid(spacing, mask, *rest[:borders])
        return self.function(*tensors, grid, backend, *rest[borders:])

    def __call__(self, *args: Any, dtype: torch.dtype | None = None) -> Tensor:
        """With a `dtype` for the result, images may be of a half type. They count as float32."""
        tensors = *args[: self.count - 1], args[self.count - 1].mask
        if is_recorded(args[0]) and not isinstance(args[self.count - 1].spacing, Tensor):
            _, options, backend = self._split(self._flat(args))
            if stencil := stencil_of(self._call(*tensors, *options)):
                given = *tensors, backend, *options
                return as_one(self._for_any_mask, given, self._shape(args[0]), stencil)
            return as_one(self, args, self._shape(args[0]))
        return self.bound(*args, dtype=dtype)(*tensors)

    def follows_definition(self) -> bool:
        return modes.under_transform()  # The backward kernel has no rules for transforms.

    def bound(self, *args: Any, dtype: torch.dtype | None = None) -> Function:
        """This call as a function of its tensors and its mask, for others of the same layouts.

        All checks are made once, so it is for use at once, by a caller that knows its tensors.
        """
        args = self._flat(args)
        rest, call = args[self.count :], super().__call__
        if rest[0] == "torch" or isinstance(rest[1], Tensor):  # The spacing is being learned.
            call = self.definition
        elif modes.is_eager(args[: self.count]):  # The dispatcher would outlast a small step.
            require(rest[0], args[0].device)
            kernel = planned(self.name, *self._split(args), self._trial, None, dtype)
            if kernel is not None:
                recorded = torch.is_grad_enabled()
                return partial(_Step.apply, self, kernel, rest) if recorded else kernel
        if dtype is None:
            return lambda *given: call(*given, *rest)
        return lambda *given: call(*map(widened, given), *rest).to(dtype)

    def _split(self, args: Sequence[Any]) -> tuple[Tensors, tuple[Any, ...], str]:
        """The tensors, the options and the back end."""
        options = tuple([tuple(x) if isinstance(x, list) else x for x in args[self.count + 1 :]])
        return args[: self.count], options, args[self.count]

    def _shape(self, u: Tensor) -> list[int]:
        return [u.shape[0], 1 if self._is_plane else u.shape[1], *u.shape[2:]]

    def _empty_result(self, *args: Any) -> Tensor:
        return args[0].new_empty(self._shape(args[0]))

    def _fits(self, *args: Any) -> bool:
        shape, spacing, periodic = args[0].shape, *args[self.count : self.count + 2]
        if len(spacing) != len(shape) - 2 or len(periodic) not in (0, len(spacing)):
            raise ValueError(f"spacing and periodic must suit the spatial axes of {tuple(shape)}")
        rows = zip(self._roles, self.names, args, strict=False)
        return False not in [role.fits(name, x, shape) for role, name, x in rows if x is not None]

    def _call(self, *args: Any) -> Call | None:
        names = (name for name in self.names if name != "backend")
        call = self._formula(**(named := dict(zip(names, args, strict=True))))
        axes = tuple(compress(range(-len(named["periodic"]), 0), named["periodic"]))
        images = sum(not role.is_map for role in self._roles)
        given = {"images": args[:images], "parameters": args[images : self.count]}
        return call and call._replace(**given, is_plane=self._is_plane, periodic=axes)

    def _reference(self, backend: str, *args: Any) -> Tensor:
        return self.definition(*args[: self.count], backend, *args[self.count :])

    def _for_any_mask(self, *args: Any) -> Tensor:
        """The definition. As in a formula, every positive value of a mask counts as one."""
        *tensors, mask = args[: self.count]
        return self.definition(*tensors, mask if mask is None else mask.sign(), *args[self.count :])

    def _reference_back(self, backend: str, grad: Tensor, *args: Any) -> list[Tensor | None]:
        return _vjp(self.definition, grad, args[: self.count], (backend, *args[self.count :]))

    def _sample(self, *args: Any) -> list[Tensor | None]:
        """Tensors for the self-check, from uniform random ones and the call's options."""
        pairs, h = zip(self._roles, args, strict=False), min(args[self.count])
        return [x if x is None else role.sample(x, h) for role, x in pairs]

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
            grads = self._gradients(grad, wanted, *tensors, *ctx.rest)
        else:
            grads = self.adjoint(grad, wanted, *tensors, *ctx.rest)
        chosen = (g if need else None for g, need in zip(grads, wanted, strict=True))
        return *chosen, *[None] * len(ctx.rest)

    def _gradients(self, grad: Tensor, wanted: Sequence[bool], *args: Any) -> Any:
        tensors, options, backend = self._split((*args, *self._defaults[len(args) :]))
        name, reference = f"{self.name}_backward", partial(self._reference_back, backend)
        return run(
            name, reference, (grad, *tensors), options, backend, self._trial_back, (*wanted,)
        )

    def _run_adjoint(self, grad: Tensor, wanted: Sequence[bool], *args: Any) -> Any:
        rows = zip(self._gradients(grad, wanted, *args), args, wanted, strict=False)
        return tuple(
            [g.to(x.dtype).contiguous() if need else _nothing(grad) for g, x, need in rows]
        )

    def _grad_shapes(self, grad: Tensor, wanted: Sequence[bool], *args: Any) -> Any:
        pairs = zip(args, wanted, strict=False)
        return tuple([x.new_empty(x.shape) if need else _nothing(grad) for x, need in pairs])


def _nothing(like: Tensor) -> Tensor:
    """The gradient of a tensor that is absent, or needs none."""
    return like.new_empty(like.shape[0], 0, *like.shape[2:])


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
