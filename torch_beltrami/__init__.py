"""Edge-preserving diffusion as learnable PyTorch layers."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from . import transforms as transforms
    from ._api import *  # noqa: F403


def _load() -> None:
    api = _importlib.import_module(f"{__name__}._api")
    globals().update({name: getattr(api, name) for name in (*api.__all__, "__all__")})


def __getattr__(name: str) -> object:
    if name == "transforms":  # It imports torchvision, which fails beside some builds of torch.
        return _importlib.import_module(f"{__name__}.transforms")
    if "__all__" not in globals() and (name == "__all__" or not name.startswith("_")):
        _load()
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


# Only the command starts without PyTorch, so that its help answers at once. Elsewhere, importing
# the package must be enough for exported programs and pickles to load.
_words = [word.replace("\\", "/").rpartition("/")[2] for word in (*_sys.argv[:1], *_sys.orig_argv)]
if not {"torch-beltrami", "torch-beltrami.exe"} & set(_words[:1]) and (
    _sys.argv[:1] != ["-m"] or __name__ not in _words
):
    _load()
