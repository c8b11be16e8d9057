"""Living among other people's tools: tensor subclasses, FX tracing and hooks."""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.fx import Proxy

P = ParamSpec("P")
T = TypeVar("T")


def _is_annotated(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor with more attributes, as MONAI's `MetaTensor` is.

    The tensors of tracers and of sharding are subclasses too, but have operations of their own.
    """
    kind = type(x)
    if kind is Tensor or kind is nn.Parameter:
        return False
    return kind.__torch_dispatch__ is Tensor.__torch_dispatch__


def plain(x: Tensor) -> Tensor:
    """`x` without its subclass, which need not support every operation. Gradients pass."""
    return x.as_subclass(Tensor) if _is_annotated(x) else x


def like_input(result: Tensor, given: Tensor) -> Tensor:
    """`result` with whatever `given`'s class passes on to results, such as its metadata."""
    if not _is_annotated(given):
        return result
    if given.shape == result.shape:
        return torch.empty_like(given, dtype=result.dtype).copy_(result)
    for axis in range(1, given.ndim):  # One sample is enough to carry the attributes through a sum.
        given = given.narrow(axis, 0, 1)
    return torch.zeros_like(given, dtype=result.dtype) + result


def writable(result: Tensor) -> Tensor:
    """A copy, if `result` is that of a solve whose backward pass needs it unchanged."""
    if torch.jit.is_tracing():  # Its graph must be the same with and without gradients.
        return result.clone()
    if not result.requires_grad or torch.compiler.is_compiling():
        return result
    return result.clone() if getattr(result.grad_fn, "keeps_result", False) else result


def recorded(target: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """If `torch.fx` is tracing, one node for this call of a module, a method or a function.

    Otherwise None. FX cannot follow code that looks at shapes, so it must not look inside.
    """
    for x in (*args, *keywords.values()):
        if isinstance(x, Proxy):
            break
    else:
        return None
    tracer: Any = x.tracer
    keywords = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(target, nn.Module):
        return tracer.create_proxy("call_module", _path(tracer, target), args, keywords)
    if isinstance(owner := getattr(target, "__self__", None), nn.Module):
        module = tracer.create_proxy("get_attr", _path(tracer, owner), (), {})
        return tracer.create_proxy("call_method", target.__name__, (module, *args), keywords)
    return tracer.create_proxy("call_function", target, args, keywords)


def _path(tracer: Any, module: nn.Module) -> str:
    if module is not tracer.root:
        return tracer.path_of_module(module)
    # A graph cannot call its own root, so it calls a twin that shares all tensors with it.
    vars(module).pop("_traced_layer", None)
    vars(module)["_traced_layer"] = copy(module)
    return "_traced_layer"


def fx_leaf(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function or a method one node for `torch.fx`.

    A `forward` calls `recorded` itself, since FX rewrites the code of the one that it starts at.
    """
    is_method = "." in function.__qualname__

    @wraps(function)
    def wrapper(*args: P.args, **keywords: P.kwargs) -> T:
        target = getattr(args[0], function.__name__) if is_method else wrapper
        node = recorded(target, *args[is_method:], **keywords)
        return function(*args, **keywords) if node is None else node

    return wrapper


def is_watched(module: nn.Module) -> bool:
    """Whether a tool expects `module` to be called: to supply its weights, say."""
    return bool(module._forward_pre_hooks or module._forward_hooks or "forward" in module.__dict__)
