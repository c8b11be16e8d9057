"""Positive parameters, stored as logarithms, and the loop over steps."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from .. import _checks
from .._grid import Grid, Periodic, Spacing, current
from .._interop import fx_leaf
from .._kernels.pytorch import modes
from .._module import Module, assign
from .inputs import Batch, Value

Initial = float | Sequence[float]
Device = torch.device | str | None
Iteration = tuple[Tensor, Callable[[Tensor], Tensor]]

_LOG_LIMIT = 30.0  # Within e^±30 values stay positive and finite in float32.


class Solver(Protocol):
    def __call__(self, layer: Any, u: Tensor, /, **keywords: Any) -> Tensor:
        """Run the layer's steps in another way, within the layer's call."""


class UnrolledLayer(Module):
    """Keeps each value `x` as `log_x`, so that one learning rate suits all magnitudes.

    What is learned is a parameter, and the rest are buffers of the same name, so a `state_dict`
    loads whatever `learn` was. Their shape is (steps, groups), without the axes that the layer
    does not have. A parameter that has neither is (1,), since FSDP refuses scalar parameters.
    """

    ndim: int
    periodic: tuple[bool, ...]
    normalize = False  # Not every layer has this option.

    def __init__(
        self,
        values: Mapping[str, Initial | None],
        learn: Collection[str],
        steps: int | None,
        checkpoint: bool,
        device: Device,
        dtype: torch.dtype | None,
        groups: int = 1,
    ) -> None:
        """`steps` is the number of values of each kind, or None for one that all steps share."""
        super().__init__()
        if not isinstance(learn, Iterable):
            raise TypeError(f"learn must be a subset of {tuple(values)}, got {learn!r}")
        names = (learn,) if isinstance(learn, str) else learn
        self.learn = tuple(_checks.choice("learn", name, values) for name in names)
        self.per_step, self.checkpoint = steps is not None, bool(checkpoint)
        self.groups = _checks.integer("groups", groups)
        self._initial = {
            name: _positive(name, value, steps)
            for name, value in values.items()
            if value is not None
        }
        self._known: dict[str, tuple[float, int]] = {}
        self._warned: set[str] = set()
        dtype = _checks.working_dtype(dtype or torch.get_default_dtype())
        for name in values:
            log = self._first_log(name, device, dtype) if name in self._initial else None
            if log is not None and name in self.learn:
                self.register_parameter(f"log_{name}", nn.Parameter(log))
            else:
                self.register_buffer(f"log_{name}", log)

    def _first_log(self, name: str, device: Device, dtype: torch.dtype) -> Tensor:
        logs = [[math.log(x)] * self.groups for x in _as_list(self._initial[name])]
        log = torch.tensor(logs, device=device, dtype=dtype)
        shape = [len(logs)] * self.per_step + [self.groups] * (self.groups > 1)
        return log.reshape(shape or [1] * (name in self.learn)).clone()

    def _set_grid(self, spacing: float | Spacing | None, periodic: Periodic, ndim: int) -> None:
        self.spacing = _checks.learnable_spacing(spacing, ndim)
        self.periodic = _checks.periodic(periodic, ndim)
        if isinstance(self.spacing, Tensor):
            self._spacing_given = _checks.spacing(self.spacing.detach().abs(), ndim)
            self.register_load_state_dict_pre_hook(_keep_spacing)

    @property
    def _first_spacing(self) -> Sequence[float]:
        """The distances at construction."""
        return self._spacing_given if isinstance(self.spacing, Tensor) else self.spacing

    def _initial_tensors(self) -> dict[str, Tensor]:
        logs = {f"log_{x}": self._first_log(x, "cpu", torch.float64) for x in self._initial}
        if not isinstance(self.spacing, nn.Parameter):
            return logs
        first = torch.tensor(self._first_spacing, dtype=torch.float64, device="cpu")
        return logs | {"spacing": first if self.spacing.ndim else first[0]}

    def _is_precise(self, name: str) -> bool:
        return True

    def _value(self, name: str) -> Tensor:
        """As users see it: a scalar, unless there is one for each step or group."""
        values: Any = exponential(getattr(self, f"log_{name}"))
        values = values.full_tensor() if hasattr(type(values), "full_tensor") else values
        return values if self.per_step or self.groups > 1 else values.reshape(())

    def __setattr__(self, name: str, value: Any) -> None:
        if f"log_{name}" in vars(self).get("_buffers", {}) or hasattr(self, f"log_{name}"):
            self._set_value(name, value)
        else:
            super().__setattr__(name, value)

    def _set_value(self, name: str, value: Any) -> None:
        if name not in self._initial:
            raise ValueError(f"this layer was built without {name}, so it cannot be given one")
        log = getattr(self, f"log_{name}")
        if isinstance(value, nn.Parameter):
            raise TypeError(f"{name} is set in place from numbers; `learn` makes it a parameter")
        values = value.tolist() if hasattr(value, "tolist") else value
        numbers = [_checks.number(name, x) for row in _as_list(values) for x in _as_list(row)]
        rows = [len(_as_list(row)) for row in _as_list(values)]
        is_flat = max(rows, default=1) == 1 or len(rows) == 1
        if len(numbers) not in (1, log.numel()) or not (
            is_flat or rows == [log.shape[-1]] * len(log)
        ):
            raise ValueError(
                f"{name} must be a number or have shape {tuple(log.shape)}, got {value!r}"
            )
        logs = torch.tensor(numbers, dtype=torch.float64, device="cpu").log()
        assign(self, f"log_{name}", logs.view(log.shape if len(numbers) > 1 else ()))
        self._note_values()

    def _fill(self, values: Mapping[str, Tensor]) -> None:
        super()._fill(values)
        self._note_values()

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._note_values()

    def _note_values(self) -> None:
        """They have been set. A later call cannot read them from a GPU, since that would wait."""
        logs = {name: getattr(self, f"log_{name}") for name in self._initial}
        self._known = {
            name: (_read(x), modes.version(x)) for name, x in logs.items() if is_readable(x)
        }
        self._warned = set()
        self._check_steps()

    def _batch(self, u: Tensor, mask: Tensor | None, name: str = "u", **options: bool) -> Batch:
        return Batch(u, self.ndim, name, self.groups, mask, **options)

    def _grid(self, batch: Batch) -> Grid:
        return Grid(current(self.spacing, batch.u), batch.mask, self.periodic)

    def _schedule(
        self,
        batch: Batch,
        name: str,
        given: Value | None,
        indices: Sequence[int],
        zero: bool = False,
    ) -> list[Tensor]:
        """The value for each step: the one given at the call, else the layer's own."""
        if given is not None:
            return [batch.parameter(name, given, zero=zero)] * len(indices)
        values = _exponential(getattr(self, f"log_{name}"))
        if self.per_step:
            return [batch.own(values[i]) for i in indices]
        return [batch.own(values)] * len(indices)

    @property
    def _call(self) -> Callable[..., Any]:
        """Calls a step with its arguments."""
        return checkpointed if self.checkpoint else _called

    def _largest(self, name: str, given: Value | None = None) -> float | None:
        """The number `given`, or the layer's largest value; None if that would take a wait."""
        if given is not None or name not in self._initial:
            return None if isinstance(given, Tensor) else float(given or 0)
        if torch.compiler.is_compiling() or not is_readable(log := getattr(self, f"log_{name}")):
            return None
        value, version = self._known.get(name, (None, -1))
        return _read(log) if log.is_cpu else value if version == modes.version(log) else None

    def _check_steps(self) -> None:
        """Warn once if a time step is unsafe."""

    def _describe(self, values: Sequence[str], settings: Sequence[str]) -> str:
        def text(name: str) -> str:
            if name in self._initial and not is_readable(getattr(self, f"log_{name}", None)):
                return "..."
            value = getattr(self, name) if name in self._initial else torch.zeros((), device="cpu")
            numbers = ", ".join(f"{x:.4g}" for x in value.flatten().tolist())
            return f"[{numbers}]" if value.ndim else numbers

        parts = [f"{name}={text(name)}" for name in values]
        settings = [*settings, *["normalize"] * self.normalize, *["groups"] * (self.groups > 1)]
        settings += ["periodic"] * any(self.periodic)
        return ", ".join(parts + [f"{name}={getattr(self, name)!r}" for name in settings])


def _called(step: Callable[..., Any], *args: Any) -> Any:
    return step(*args)


def checkpointed(step: Callable[..., Any], *args: Any) -> Any:
    if torch.is_grad_enabled() and not modes.under_transform():
        return recompute(step, *args, use_reentrant=False)
    return step(*args)


def positive(name: str, meaning: str, absent: Callable[[Any], Any] = lambda layer: None) -> Any:
    """The property for a layer's value. If the layer was built without it, `absent` gives it."""

    def get(layer: UnrolledLayer) -> Any:
        return layer._value(name) if name in layer._initial else absent(layer)

    shape = "A scalar, or one for each step and group. Assigning to it sets it in place."
    return property(get, doc=f"{meaning} {shape}")


def _keep_spacing(layer: UnrolledLayer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A `state_dict` from a layer whose spacing was fixed has none."""
    if isinstance(layer.spacing, nn.Parameter):
        state.setdefault(f"{prefix}spacing", layer.spacing.detach())


@fx_leaf
def exponential(log: Tensor) -> Tensor:
    return _exponential(log)


def _exponential(log: Tensor) -> Tensor:
    """Positive and finite. Beyond the limit it keeps a gradient, so a value can come back."""
    log = log if log.itemsize >= 4 else log.to(_checks.working_dtype(log.dtype))
    # `torch.jit.trace` checks its graph against a second one, which it makes without gradients.
    if not (log.requires_grad and torch.is_grad_enabled() or torch.jit.is_tracing()):
        return torch.clamp(log, -_LOG_LIMIT, _LOG_LIMIT).exp()
    fixed = log.detach()
    return (log + (torch.clamp(fixed, -_LOG_LIMIT, _LOG_LIMIT) - fixed)).exp()


def is_readable(log: Tensor | None) -> bool:
    """Not on the meta device, and not spread over processes by FSDP, which marks its views."""
    if log is None or log.is_meta or type(log) not in (Tensor, nn.Parameter):
        return False
    return (
        modes.is_eager([log.detach()])
        and log._base is None
        and log.numel() > 0
        and not hasattr(log, "_fsdp_flattened")
    )


def _read(log: Tensor) -> float:
    return math.exp(min(log.item() if log.numel() == 1 else log.max().item(), _LOG_LIMIT))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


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
