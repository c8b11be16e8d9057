"""How kernels are compiled and cached."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from functools import partial
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ..aside import aside
from .runtime.cache import Cache
from .runtime.pipeline import FOR_KERNELS, FOR_ROUTINES

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

if numba.config.DISABLE_JIT:  # Vectors exist only in compiled code.
    raise ImportError("NUMBA_DISABLE_JIT is set")


def _digest() -> str | None:
    """A change to any of these files makes the cached kernels stale. A frozen program has none."""
    try:
        top = resources.files(__package__.rpartition(".")[0])
        files = [x for folder in (top / "numba", top / "numba/step2d") for x in folder.iterdir()]
        sources = [top / "settings.py", *(x for x in files if fnmatch(x.name, "[!_]*.py"))]
        return hashlib.sha256(b"".join(sorted(x.read_bytes() for x in sources))).hexdigest()[:8]
    except (OSError, ValueError, KeyError):
        return None


_DIGEST = _digest()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Going through PyTorch's many objects again and again takes a tenth of a compilation."""
    if not gc.isenabled():  # The user, or another thread that compiles, will enable it again.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def kernel(function: F) -> F:
    """An entry point: releases the GIL, and is cached on disk where a cache can be written."""
    # Numba checks only the kernel's own file for changes, not those of its routines.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=FOR_KERNELS, **_OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        dispatcher._cache = Cache(function) if _DIGEST else dispatcher._cache
    dispatcher.compile = partial(aside, _without_collection()(dispatcher.compile))
    return cast(F, dispatcher)


def compiled_for(function: Any, *args: Any) -> Callable[..., None]:
    """A kernel for arguments of just these types, which would take long to find at each call."""
    types = tuple(map(numba.typeof, args))
    known = function.overloads.get(types)
    return cast(Callable[..., None], known.entry_point if known else function.compile(types))


def routine(function: F) -> F:
    """A function that kernels call."""
    return cast(F, register_jitable(pipeline_class=FOR_ROUTINES, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A function that kernels call in their innermost loops."""
    return cast(
        F, register_jitable(forceinline=True, pipeline_class=FOR_ROUTINES, **_OPTIONS)(function)
    )
