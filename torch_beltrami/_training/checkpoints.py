"""A run's checkpoint, and what a later call must have in common with that run to resume it."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from .._atomic import PathLike, remove_abandoned
from .._models import archive
from .._released.states import upgrade_shapes
from .ranks import Ranks

_HARMLESS = {"backend", "checkpoint", "max_steps"}  # These settings change no result.


class Checkpoint:
    """Only the first rank touches the file, so the ranks need not share a disk.

    Attributes:
        stored: What the file held when the call began, or nothing.
    """

    def __init__(self, path: PathLike | None, ranks: Ranks) -> None:
        self.path, self._writes = None if path is None else Path(path), ranks.leads
        self.stored: dict[str, Any] = {} if path is None else ranks.from_first(self._read)

    def _read(self) -> dict[str, Any]:
        assert self.path is not None
        if not (folder := self.path.parent).is_dir():
            raise FileNotFoundError(f"checkpoint is in the folder {folder}, which does not exist")
        remove_abandoned(folder)
        return archive.read("checkpoint", self.path) if self.path.exists() else {}

    @property
    def is_early(self) -> bool:
        """Whether its run began before runs were described, and so goes on by the rules of then."""
        return bool(self.stored) and "description" not in self.stored

    def check(self, run: dict[str, Any], description: dict[str, Any]) -> None:
        """Rate and length may change, to rescue or extend a run."""
        if not self.stored:
            return
        stored = self.stored["run"]
        stored["model"] = upgrade_shapes(stored.get("model", {}), run["model"])
        changed = [name for name in run | stored if stored.get(name) != run.get(name)]
        described = self.stored.get("description", {})
        changed += [name for name, x in description.items() if described.get(name, x) != x]
        if changed:
            raise ValueError(
                f"{self.path} is the checkpoint of a run with different {' and '.join(changed[:5])}"
                "; repeat that run's settings, or remove the file to start again"
            )

    def write(self, content: dict[str, Any]) -> None:
        if self.path is not None and self._writes:
            early = {name: x for name, x in content.items() if name != "description"}
            archive.write("checkpoint", early if self.is_early else content, self.path)


def describe(model: nn.Module, loss: Callable[..., Any] | None, **options: bool) -> dict[str, Any]:
    """The class of each part of the model and its plain settings, the loss, and the options."""
    found: dict[str, Any] = {"loss": _function(loss), **options}
    found["parts"] = [type(x).__name__ for x in model.modules()]
    for path, part in model.named_modules(prefix="model"):
        for name in inspect.signature(type(part).__init__).parameters.keys() - _HARMLESS:
            if isinstance(value := vars(part).get(name), int | float | str | tuple):
                found[f"{path}.{name}"] = _text(value)
    return dict(sorted(found.items()))


def _text(value: object) -> str:
    return re.sub(r" at 0x\w+", "", repr(value))


def _function(function: Any) -> str:
    """Lambdas share one name, so the names and numbers that a function uses count too."""
    if (code := getattr(function, "__code__", None)) is None:
        return _text(function)
    numbers = [x for x in code.co_consts if isinstance(x, int | float)]
    return f"{function.__name__} {code.co_names} {numbers}"
