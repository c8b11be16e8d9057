"""Positive parameters, stored as logarithms, and the loop over steps."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from .. import _checks
from .._grid import Spacing
from .._kernels import modes

Initial = float | Sequence[float]
Device = torch.device | str | None

_LOG_LIMIT = 30.0  # Within e^±30 values stay positive and finite in float32.


class UnrolledLayer(nn.Module):
    """Keeps each value `x` as `log_x`, so that one learning rate suits all magnitudes.

    What is learned is a parameter, and the rest are buffers of the same name, so a `state_dict`
    loads whatever `learn` was.
    """

    def __init__(
        self,
        values: Mapping[str, Initial | None],
        learn: Collection[str],
        steps: int | None,
        checkpoint: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        """`steps` is the number of values of each kind, or None for one that all steps share."""
        super().__init__()
        if not isinstance(learn, Iterable):
            raise TypeError(f"learn must be a subset of {tuple(values)}, got {learn!r}")
        names = (learn,) if isinstance(learn, str) else learn
        self.learn = tuple(_checks.choice("learn", name, values) for name in names)
        self.per_step, self.checkpoint = steps is not None, bool(checkpoint)
        self._initial = {
            name: _positive(name, value, steps)
            for name, value in values.items()
            if value is not None
        }
        for name in values:
            log = None
            if name in self._initial:
                log = torch.tensor(_log(self._initial[name]), device=device, dtype=dtype)
            if log is not None and name in self.learn:
                self.register_parameter(f"log_{name}", nn.Parameter(log))
            else:
                self.register_buffer(f"log_{name}", log)

    def _set_spacing(self, spacing: float | Spacing | None, ndim: int) -> None:
        self.spacing = _checks.learnable_spacing(spacing, ndim)
        if isinstance(self.spacing, Tensor):
            self._spacing_given = _checks.spacing(self.spacing.detach().abs(), ndim)
            self.register_load_state_dict_pre_hook(_keep_spacing)

    @property
    def _first_spacing(self) -> Sequence[float]:
        """The distances at construction."""
        return self._spacing_given if isinstance(self.spacing, Tensor) else self.spacing

    def reset_parameters(self) -> None:
        """Go back to the values given at construction."""
        with torch.no_grad():
            for name, initial in self._initial.items():
                log = getattr(self, f"log_{name}")
                log.copy_(log.new_tensor(_log(initial)))
            if isinstance(self.spacing, nn.Parameter):
                first = self.spacing.new_tensor(self._first_spacing)
                self.spacing.copy_(first if self.spacing.ndim else first[0])

    def _value(self, name: str) -> Tensor:
        log = getattr(self, f"log_{name}")
        return log.to(_checks.working_dtype(log.dtype)).clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()

    def _schedule(self, name: str, given: Any, indices: Sequence[int]) -> list[Any]:
        """The value for each step: the one given at the call, else the layer's own."""
        if given is not None or name not in self._initial:
            return [0.0 if given is None else given] * len(indices)
        value = self._value(name)
        return [value[i] if self.per_step else value for i in indices]

    def _call(self, step: Callable[..., Any], *args: Any) -> Any:
        if self.checkpoint and torch.is_grad_enabled() and not modes.under_transform():
            return recompute(step, *args, use_reentrant=False)
        return step(*args)

    def _largest(self, name: str) -> float:
        """The largest initial value, or zero for an absent one."""
        value = self._initial.get(name, 0.0)
        return max(value) if isinstance(value, list) else value

    def _warn_above(self, name: str, limit: float) -> None:
        if self._largest(name) > limit * (1 + 1e-6):
            warnings.warn(
                f"{name}={self._largest(name):.4g} is above the explicit scheme's stability "
                f"limit of {limit:.4g}; lower it or choose a semi-implicit scheme",
                stacklevel=3,
            )

    def _describe(self, values: Sequence[str], settings: Sequence[str]) -> str:
        def text(value: Tensor) -> str:
            if value.is_meta:
                return "..."
            numbers = ", ".join(f"{x:.4g}" for x in value.flatten().tolist())
            return f"[{numbers}]" if value.ndim else numbers

        parts = [f"{name}={text(getattr(self, name))}" for name in values]
        return ", ".join(parts + [f"{name}={getattr(self, name)!r}" for name in settings])


def _keep_spacing(layer: UnrolledLayer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A `state_dict` from a layer whose spacing was fixed has none."""
    if isinstance(layer.spacing, nn.Parameter):
        state.setdefault(f"{prefix}spacing", layer.spacing.detach())


def _log(value: float | list[float]) -> float | list[float]:
    return [math.log(x) for x in value] if isinstance(value, list) else math.log(value)


def _positive(name: str, value: Initial, steps: int | None) -> float | list[float]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        number = _checks.number(name, value)
        return number if steps is None else [number] * steps
    if len(value) != steps:
        raise ValueError(
            f"{name} must be a number, or one for each step with per_step=True, got {value!r}"
        )
    return [_checks.number(name, x) for x in value]


def step_index(index: int, steps: int) -> list[int]:
    if _checks.integer("index", index, 0) >= steps:
        raise ValueError(f"index must be below steps={steps}, got {index}")
    return [index]


def last(images: Iterator[Tensor]) -> Tensor:
    for image in images:
        result = image
    return result
