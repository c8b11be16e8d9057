"""What every module that holds tensors of its own shares: initial values, and their precision."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._checks import working_dtype
from ._kernels.pytorch.modes import in_onnx
from ._released.pickles import upgrade_unpickled
from ._released.states import upgrading_state


class Module(nn.Module):
    """A module that can be built on the meta device, and whose logarithms survive `.half()`."""

    _unfilled = False  # Whether it was built on the meta device, and has had no values since.

    def _initial_tensors(self) -> Mapping[str, Tensor]:
        """The first values of its own parameters and buffers, by name."""
        return {}

    def reset_parameters(self) -> None:
        """Go back to the values of construction, here and in all submodules."""
        self._fill(self._initial_tensors())
        _reset_children(self)

    def _fill(self, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            assign(self, name, value, must_invert=False)
        self._unfilled = self._unfilled and any(getattr(self, name).is_meta for name in values)

    def _own_tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in (self._parameters | self._buffers).items() if x is not None}

    def _is_precise(self, name: str) -> bool:
        """In a half type, the steps of an optimiser would be lost in this tensor's rounding."""
        return name.startswith("log_")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        precise = [x for name, x in self._own_tensors().items() if self._is_precise(name)]
        precise += [x.grad for x in precise if x.is_leaf and x.grad is not None]

        def convert(x: Tensor) -> Tensor:
            result = fn(x)
            halved = result.is_floating_point() and result.itemsize < 4
            return x.to(result.device, torch.float32) if halved and _among(x, precise) else result

        return super()._apply(convert, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._own_tensors():
            if isinstance(stored := state.get(prefix + name), Tensor):
                self._unfilled = False
                if self._is_precise(name) and stored.is_floating_point():
                    state[prefix + name] = stored.to(working_dtype(stored.dtype))
        with upgrading_state(self, state, prefix):
            super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_unpickled(self)

    def _slow_forward(self, *args: Any, **keywords: Any) -> Any:
        in_onnx()  # Refuses the TorchScript exporter before it fails on keyword-only arguments.
        return super()._slow_forward(*args, **keywords)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._note_construction(name, param)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._note_construction(name, tensor)
        super().register_buffer(name, tensor, persistent)

    def _note_construction(self, name: str, x: Tensor | None) -> None:
        if x is not None and x.is_meta and name not in self._own_tensors():
            self._unfilled = True

    def __setattr__(self, name: str, value: Any) -> None:
        # The transformers library builds on the meta device, marks each tensor that it loads, and
        # then marks each module, in the belief that it has initialised the remaining tensors.
        if name == "_is_hf_initialized" and value and self._unfilled:
            initial = self._initial_tensors().items()
            self._fill({key: x for key, x in initial if not hasattr(getattr(self, key), name)})
        super().__setattr__(name, value)


def _among(x: Tensor, tensors: list[Tensor]) -> bool:
    return any(x is other for other in tensors)


def _reset_children(module: nn.Module) -> None:
    for child in module.children():
        if callable(reset := getattr(child, "reset_parameters", None)):
            reset()
        else:
            _reset_children(child)


@torch.no_grad()
def assign(module: nn.Module, name: str, value: Tensor, must_invert: bool = True) -> None:
    """Set a module's tensor in place, also if it is parametrised, pruned, or sharded by FSDP.

    Unless it `must_invert` them, parametrisations without an inverse get the value itself, as
    they do when they are registered.
    """
    target = getattr(module, name)
    value = value.to(target.dtype).to(target.device).expand(target.shape)
    if parametrize.is_parametrized(module, name):
        chain = module.get_submodule(f"parametrizations.{name}")
        if must_invert or all(hasattr(x, "right_inverse") for x in chain.children()):
            setattr(module, name, value.clone())
            return
        target = chain.original
    if hasattr(sharded := target, "placements"):
        from torch.distributed.tensor import distribute_tensor

        value = distribute_tensor(value.contiguous(), sharded.device_mesh, sharded.placements)
    target.copy_(value)
    if hasattr(module, f"{name}_orig"):  # Pruning makes the tensor anew from this at every call.
        assign(module, f"{name}_orig", value)
