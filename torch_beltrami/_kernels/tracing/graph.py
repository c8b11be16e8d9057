"""What a function does to its tensors, recorded by running it on tensors without values.

The function may not write to a tensor in place. Whatever it computes from shapes alone, such as a
table of indices, is computed at once on the CPU and becomes a constant.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function

from ..compiler.terms import Term, least, term, total
from ..layout import owners
from .operations import ARITHMETIC, TESTS, is_positive_power

Function = Callable[..., Any]

_recorder: ContextVar["Recorder | None"] = ContextVar("recorder", default=None)
_TYPES = {torch.float32, torch.bool}
_FILLS = {"ones_like": 1.0, "new_ones": 1.0, "zeros_like": 0.0, "new_zeros": 0.0, "full_like": 0.0}


def mapped(function: Function, kind: Any, x: Any) -> Any:
    """`x` with the function applied to each object of that kind, within any containers."""
    if isinstance(x, kind):
        return function(x)
    if isinstance(x, dict):
        return {key: mapped(function, kind, value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return getattr(type(x), "_make", type(x))([mapped(function, kind, y) for y in x])
    return x


def found(kind: Any, x: Any) -> list[Any]:
    """The objects of that kind, within any containers."""
    objects: list[Any] = []
    mapped(objects.append, kind, x)
    return objects


@dataclass(eq=False, repr=False)
class Node:
    """A tensor that is given, or else `function(*args, **keywords)` with nodes for tensors."""

    shape: Sequence[int]
    dtype: torch.dtype
    function: Any = None
    args: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    formula: Callable[..., Term] | None = None
    """The same function of terms, if a pass can compute it. Its operands then broadcast."""
    fixed: frozenset[int] = frozenset()
    """The axes along which the formula would change its meaning on a finer grid."""
    stored: bool = False
    """Whether a pass has to write it to memory."""
    summed: bool = False
    """Whether it is the sum of its operand over the samples."""

    @property
    def whole(self) -> Sequence[int]:
        """The shape before any sum over the samples."""
        return self.args[0].shape if self.summed else self.shape

    @property
    def operands(self) -> list["Node"]:
        return found(Node, (self.args, self.keywords))


def _same(x: Any, *_: Any) -> Any:
    return x


def _filled(value: float) -> Tensor:
    return torch.full((), value, dtype=torch.float32, device="cpu")


def _item(function: Function, index: int, /, *args: Any, **keywords: Any) -> Tensor:
    return function(*args, **keywords)[index]


def _over_channels(x: Term, *_: Any, **__: Any) -> Term:
    assert x.family, "a pass cannot count channels that are all alike"
    return total(x)


def _in_all_channels(x: Term, *_: Any, **__: Any) -> Term:
    return least(x)


def _broadcast(shapes: Sequence[Sequence[int]]) -> list[int]:
    ndim = max(map(len, shapes))
    return [max(x) for x in zip(*([1] * (ndim - len(x)) + [*x] for x in shapes), strict=True)]


class Recorder(TorchFunctionMode):
    """While it is active, each tensor on the meta device stands for a node."""

    def __init__(self, run: Function) -> None:
        super().__init__()
        self.run = run
        self.nodes: list[Node] = []
        self.constants: dict[Node, Tensor] = {}
        self._known: dict[Any, Tensor] = {}
        self._of: dict[int, tuple[Tensor, Node]] = {}

    def record(self, function: Function, args: Any) -> tuple[list[Node], Any]:
        """The nodes of the tensors in `args`, and the function's result with nodes for tensors."""
        given = mapped(lambda x: self._add(Node(x.shape, x.dtype)), Tensor, args)
        inputs, token = list(self.nodes), _recorder.set(self)
        try:
            with self:
                result = function(*given)
        finally:
            _recorder.reset(token)
        return inputs, mapped(self._node, Tensor, result)

    def _add(self, node: Node, like: Tensor | None = None) -> Tensor:
        like = torch.empty(node.shape, dtype=node.dtype, device="meta") if like is None else like
        self.nodes.append(node)
        self._of[id(like)] = like, node
        return like

    def _node(self, x: Tensor) -> Node:
        return self._of[id(self._symbol(x))][1]

    def _symbol(self, x: Tensor) -> Tensor:
        if x.is_meta:
            return x
        key = x.shape, x.dtype, x.numpy().tobytes()
        if key not in self._known:
            self._known[key] = self._add(node := Node(x.shape, x.dtype))
            self.constants[node] = x
        return self._known[key]

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), keywords: Any = None
    ) -> Any:
        if function == self.whole:
            return function(*args)
        keywords, name = keywords or {}, function.__name__.strip("_")
        tensors = found(Tensor, (args, keywords))
        if not any(x.is_meta for x in tensors):
            return function(
                *args, **keywords | {"device": "cpu"} if "device" in keywords else keywords
            )
        if function is torch.where:
            function, args = Tensor.where, (args[1], args[0], args[2])
        if name == "to" and len(args) == 2:
            dtype = args[1].dtype if isinstance(args[1], Tensor) else args[1]
            if not args[0].is_meta or args[0].dtype == dtype:
                return args[0].to(dtype)
            args = args[0], dtype
        if name == "detach":
            return args[0]
        fused = self._fuse(function, name, args, keywords)
        return self._opaque(function, args, keywords) if fused is None else fused

    def _fuse(self, function: Any, name: str, args: Any, keywords: Any) -> Tensor | None:
        """The result, if a pass can compute it."""
        x, tensors = args[0], found(Tensor, (args, keywords))
        if not isinstance(x, Tensor):
            return None
        if name in _FILLS and (keywords.get("dtype") or x.dtype) == torch.float32:
            value = float(args[1]) if name == "full_like" else _FILLS[name]
            shape = x.shape if "like" in name else function(*args).shape
            return self.fused(_filled, (value,), {}, term, shape)
        if name == "index_select" and x.dtype in _TYPES and not args[2].is_meta:
            axis, shape = args[1] % x.ndim, list(x.shape)
            shape[axis] = len(args[2])
            grows = axis >= 2 and shape[axis] >= x.shape[axis]
            spreads = grows and args[2].equal(owners(x.shape[axis], shape[axis], "cpu"))
            return self.fused(_same, (x,), {}, _same, shape, x.dtype, [axis]) if spreads else None
        if any(y.dtype not in _TYPES for y in tensors):
            return None
        if name in ("sum", "mean", "all") and keywords.get("keepdim"):
            return self._reduce(function, name, x, args[1])
        if name == "to" and args[1:] == (torch.float32,):
            return self.fused(function, args, {}, _same, x.shape)
        if name == "expand_as":
            return self.fused(_same, (x,), {}, _same, args[1].shape, x.dtype)
        shape = _broadcast([y.shape for y in tensors])
        if name in TESTS:
            return self.fused(function, args, keywords, TESTS[name], shape, torch.bool)
        suited = name != "pow" or is_positive_power(args[1])
        if name in ARITHMETIC and suited and any(y.is_floating_point() for y in tensors):
            return self.fused(function, args, keywords, ARITHMETIC[name], shape)
        return None

    def _reduce(self, function: Any, name: str, x: Tensor, dim: Any) -> Tensor | None:
        axes = sorted(axis % x.ndim for axis in (dim if isinstance(dim, Sequence) else [dim]))
        formula = {("sum", torch.float32): _over_channels, ("all", torch.bool): _in_all_channels}
        if axes == [1] and (name, x.dtype) in formula:
            shape, rule = (len(x), 1, *x.shape[2:]), formula[name, x.dtype]
            return (
                x
                if x.shape == shape
                else self.fused(function, (x, 1, True), {}, rule, shape, x.dtype)
            )
        if axes != [*range(2, x.ndim)] or x.dtype != torch.float32 or not self._node(x).formula:
            return None
        shape, count = (*x.shape[:2], *[1] * len(axes)), math.prod(x.shape[2:])
        sums = self._once(
            Node(shape, x.dtype, _same, (self._node(x),), {}, _same, frozenset(), True, True)
        )
        return sums if name == "sum" else self._fuse(Tensor.div, "div", (sums, count), {})

    def fused(
        self,
        function: Function,
        args: Any,
        keywords: Any,
        formula: Callable[..., Term],
        shape: Sequence[int],
        dtype: torch.dtype = torch.float32,
        fixed: Sequence[int] = (),
    ) -> Any:
        """Record something that a pass can compute. It gives None if the shape is no batch's."""
        if not 3 <= len(shape) <= 5:
            return None

        def operand(x: Tensor) -> Node:
            if (missing := len(shape) - x.ndim) > 0:
                x = self.__torch_function__(Tensor.reshape, (), (x, (*[1] * missing, *x.shape)))
            return self._node(x)

        args, keywords = mapped(operand, Tensor, (tuple(args), keywords))
        node = Node(tuple(shape), dtype, function, args, keywords, formula, frozenset(fixed))
        for x in node.operands:
            x.stored |= any(x.shape[axis] != shape[axis] for axis in x.fixed)
            node.fixed |= frozenset() if x.stored else x.fixed
        return self._once(node)

    def whole(self, function: Function, args: Any, shape: Sequence[int], stencil: Any) -> Tensor:
        """See `as_one`."""
        if stencil and all(x.dtype == torch.float32 for x in found(Tensor, args)):
            return self.fused(function, args, {}, stencil, shape, fixed=range(2, len(shape)))
        nodes = mapped(self._node, Tensor, args)
        return self._once(Node(tuple(shape), found(Tensor, args)[0].dtype, function, nodes))

    def _once(self, node: Node, like: Tensor | None = None) -> Tensor:
        """A call that is repeated gives its first result."""
        arguments = repr(mapped(id, Node, (node.args, node.keywords)))
        key = node.function, node.shape, node.summed, arguments
        if key not in self._known:
            self._known[key] = self._add(node, like)
        return self._known[key]

    def _opaque(self, function: Function, args: Any, keywords: Any) -> Any:
        args, keywords = mapped(self._symbol, Tensor, (args, keywords))
        result = function(*args, **keywords)
        if not found(Tensor, result):  # Such as a shape.
            return result
        args, keywords = mapped(self._node, Tensor, (args, keywords))

        def added(x: Tensor, function: Function, *args: Any) -> Tensor:
            return self._once(Node(x.shape, x.dtype, function, args, keywords), x.detach())

        if isinstance(result, Tensor):
            return added(result, function, *args)
        return tuple(added(x, _item, function, i, *args) for i, x in enumerate(result))


def is_recorded(x: Tensor) -> bool:
    return x.is_meta and not torch.compiler.is_compiling() and _recorder.get() is not None


def as_one(
    function: Function,
    args: tuple[Any, ...],
    shape: Sequence[int],
    stencil: Callable[..., Term] | None = None,
) -> Tensor:
    """Record a call without looking into it. Its result has the type of its first tensor.

    A `stencil` is the same function of terms, which may read neighbours.
    """
    recorder: Any = _recorder.get()
    return handle_torch_function(recorder.whole, (), function, args, shape, stencil)


def as_kernel(
    name: str, definition: Function, x: Tensor, option: Any, shape: Sequence[int]
) -> Tensor:
    """`definition(x, option)`, of that shape. In a recording, it is the kernel of that name."""
    if not is_recorded(x):
        return definition(x, option)
    recorder: Any = _recorder.get()
    return as_one(recorder.run, (name, definition, option, x), shape)
