"""`state_dict`s, checkpoints and exported programs of earlier releases."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch

from . import scalars
from .pickles import ADDED_ZEROS, classes

# The tensors that `upgrading_state` adds.
_NEWER = re.compile(r"estimator\.structure\.|\b(local|floor)$")


@contextmanager
def upgrading_state(module: Any, state: dict[str, Any], prefix: str) -> Iterator[None]:
    """Surrounds the loading of a module's own tensors. What it adds changes no result."""
    kinds, reshaped = classes(module), []
    if "UnrolledLayer" in kinds:
        reshaped = scalars.reshape_stored(state, prefix, module._own_tensors())
    for kind, name in ADDED_ZEROS.items():
        if kind in kinds and (log := state.get(f"{prefix}log_beta")) is not None:
            state.setdefault(prefix + name, log.new_zeros(()))
    if "Estimator" in kinds and module.structure and f"{prefix}read.weight" in state:
        if f"{prefix}structure.out.weight" not in state:
            for name, x in module.structure.state_dict(prefix=f"{prefix}structure.").items():
                state[name] = torch.zeros_like(x) if name.split(".")[-2] == "out" else x
    yield
    for name in reshaped:
        scalars.note(getattr(module, name))


def upgrade_shapes(stored: dict[str, list[int]], now: dict[str, list[int]]) -> dict[str, list[int]]:
    """The shapes of a checkpoint's tensors, as loading it will make them."""
    return {name: shape for name, shape in now.items() if _NEWER.search(name)} | {
        name: [1] if not shape and now.get(name) == [1] else shape for name, shape in stored.items()
    }


def upgrade_optimiser(state: Any, names: Sequence[Sequence[str]], stored: Collection[str]) -> None:
    """`names` are those of each group's parameters. Any that is not `stored` starts afresh."""
    unused = count(sum(len(group["params"]) for group in state["param_groups"]))
    for group, own in zip(state["param_groups"], names, strict=True):
        known = iter(group["params"])
        group["params"] = [next(known if name in stored else unused) for name in own]


def upgrade_backend(backend: str, device: torch.device) -> str:
    """Programs that the first release exported name "numba" wherever they are moved."""
    return "auto" if backend == "numba" and device.type != "cpu" else backend
