"""Edge-preserving diffusion as learnable PyTorch layers."""

import importlib as _importlib
import typing as _typing

from ._api import *  # noqa: F403
from ._api import __all__ as __all__
from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from . import transforms as transforms


def __getattr__(name: str) -> object:
    if name == "transforms":  # It imports torchvision, which fails beside some builds of torch.
        return _importlib.import_module(f"{__name__}.transforms")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
