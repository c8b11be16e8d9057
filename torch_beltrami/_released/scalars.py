"""Loading from releases that stored a layer's parameters as scalars.

FSDP cannot shard a scalar, so they now have the shape (1,). An optimiser's state that was stored
beside them still has scalars, and is reshaped before its next step.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_COUNTERS = ("step", "mu_product", "eta", "mu")  # Scalars in PyTorch's optimisers at any shape.

_were_scalars = WeakIdKeyDictionary()


def reshape_stored(state: dict[str, Any], prefix: str, own: Mapping[str, Tensor]) -> list[str]:
    """Give the scalars of a `state_dict` the shapes of a layer's `own` tensors, and name them."""
    reshaped = []
    for name, log in own.items():
        stored = state.get(prefix + name)
        if isinstance(stored, Tensor) and {stored.shape, log.shape} == {(), (1,)}:
            state[prefix + name] = stored.reshape(log.shape).clone()
            reshaped.append(name)
    return reshaped


def reshape_unpickled(parameters: Mapping[str, nn.Parameter | None]) -> None:
    for name, log in parameters.items():
        if name.startswith("log_") and log is not None and log.ndim == 0:
            log.data = log.data.reshape(1)
            note(log)


def note(value: Tensor) -> None:
    """`value` was stored as a scalar."""
    if isinstance(value, nn.Parameter):
        _were_scalars[value] = True
        _watch_optimisers()


@cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_reshape_states)


def _reshape_states(optimiser: Optimizer, *_: Any) -> None:
    for parameter in list(_were_scalars):
        if state := optimiser.state.get(parameter):
            del _were_scalars[parameter]
            for name, x in state.items():
                if isinstance(x, Tensor) and x.ndim == 0 and name not in _COUNTERS:
                    state[name] = x.reshape(parameter.shape)
