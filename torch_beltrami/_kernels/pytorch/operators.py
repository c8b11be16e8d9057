"""The one class that connects a kernel to autograd, `torch.func`, the compiler and exporters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._released.operators import CURRENT
from .. import Function, require
from . import flops as counting
from . import modes
from .declaration import Argument

_SPACE = "torch_beltrami"


def register(name: str, schema: str, function: Function, fake: Function | None = None) -> Any:
    """Define an operator. With `fake`, which gives its results' shapes, no tracer looks into it.

    Without one, `torch.export` keeps the operator, and calls `function` when it is run or lowered.
    """
    path = f"{_SPACE}::{name}"
    torch.library.define(path, schema)
    torch.library.impl(path, "default" if fake else "CompositeImplicitAutograd", function)
    if fake:
        torch.library.register_fake(path, fake)
    return getattr(getattr(torch.ops, _SPACE), name).default


class TorchOperator:
    """A function with kernels and a backward rule. A subclass supplies the mathematics.

    It is registered twice. Exported programs hold `name`, which becomes standard operators outside
    Python, and otherwise `name_kernel`, which chooses its back end when real tensors arrive. Stored
    programs refer to the names of both, and of their arguments, so those must never change.

    Args:
        arguments: The tensors come first. One is named `backend`.
        flops: Counts the operations of a call from its arguments.
    """

    result_like = 0
    """The position of the argument whose shape the result has."""
    vmap: Function | None = None
    """As in `torch.autograd.Function`. Without it, `torch.vmap` follows the definition."""

    definition: Function
    """The result in plain PyTorch, which defines it."""
    forward: Function
    """The same result, contiguous, from kernels. Autograd does not see it."""
    save: Callable[[Any, tuple[Any, ...], Tensor], None]
    backward: Function
    """These two are `setup_context` and `backward` of a `torch.autograd.Function`."""

    def __init__(self, name: str, arguments: Sequence[Argument], flops: Callable[..., int]) -> None:
        self.name, self.names = name, [x.name for x in arguments]
        self._backend, self._defaults = self.names.index("backend"), [x.default for x in arguments]
        schema, whole = f"({', '.join(map(str, arguments))}) -> Tensor", self._with_defaults
        self._kernel = register(
            f"{name}_kernel", schema, whole(self.forward), whole(self._empty_result)
        )
        torch.library.register_autograd(self._kernel, self.backward, setup_context=self.save)
        counting.define(self._kernel, flops)
        self.registered = register(name, schema, whole(self._lower))
        CURRENT[name] = self
        # The same rule again, in the form that `torch.func.grad` and `vmap` accept.
        rule: dict[str, Any] = {"setup_context": self.save, "backward": self.backward}
        if self.vmap is None:
            rule |= {"forward": lambda *args: self.definition(*args), "generate_vmap_rule": True}
        else:
            rule |= {"forward": lambda *args: self._kernel(*args), "vmap": self.vmap}
        self._function: Any = type(name, (torch.autograd.Function,), rule)

    def _with_defaults(self, function: Function) -> Function:
        """The dispatcher leaves out the last arguments if they have their defaults."""
        return lambda *args: function(*args, *self._defaults[len(args) :])

    def __call__(self, *args: Any) -> Tensor:
        require(args[self._backend], args[0].device)
        if not modes.under_transform():
            return self._lower(*args) if torch.jit.is_tracing() else self.registered(*args)
        if self.follows_definition() or torch.compiler.is_compiling():
            return self.definition(*args)
        return self._function.apply(*args)

    def follows_definition(self) -> bool:
        """Whether the transform that is at work should differentiate the definition itself.

        Forward mode stores nothing, so it loses little by that, and a custom rule would be wrong
        without an error when one `jvp` is nested in another.
        """
        return modes.in_forward_mode()

    def portable(self, *args: Any) -> Tensor:
        """The result in standard operators alone, for ONNX and AOTInductor."""
        return self.definition(*args)

    def _lower(self, *args: Any) -> Tensor:
        counting.announce()
        if modes.leaving_python() or (args[self._backend] == "torch" and modes.is_exporting()):
            return self.portable(*args)
        return self.definition(*args) if self.follows_definition() else self._kernel(*args)

    def _empty_result(self, *args: Any) -> Tensor:
        return args[self.result_like].new_empty(args[self.result_like].shape)
