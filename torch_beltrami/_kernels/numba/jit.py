"""How kernels are compiled and cached."""

import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from .runtime.cache import Cache
from .runtime.pipeline import FOR_KERNELS, FOR_ROUTINES

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

if numba.config.DISABLE_JIT:  # Vectors exist only in compiled code.
    raise ImportError("NUMBA_DISABLE_JIT is set")

# A change to any of these files makes the cached kernels stale.
_HERE = Path(__file__).parent
_FILES = [*_HERE.glob("[!_]*.py"), *_HERE.glob("step2d/*.py"), _HERE.parent / "settings.py"]
_SOURCES = b"".join(path.read_bytes() for path in sorted(_FILES))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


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


def _interruptible(compile_: F) -> F:
    """Compiles on another thread while the main one waits.

    Ctrl-C is raised in the main thread, and would be swallowed in one of LLVM's callbacks.
    """

    def wrapper(*args: Any) -> Any:
        outcome: list[Any] = []

        def work() -> None:
            try:
                outcome.append(compile_(*args))
            except BaseException as error:
                outcome.append(error)

        if threading.current_thread() is not threading.main_thread():
            return compile_(*args)
        thread = threading.Thread(target=work, name="torch-beltrami-compiler")
        try:
            thread.start()
        except RuntimeError:  # The interpreter is shutting down, or has too many threads.
            return compile_(*args)
        thread.join()
        if isinstance(outcome[0], BaseException):
            raise outcome[0]
        return outcome[0]

    return cast(F, wrapper)


def kernel(function: F) -> F:
    """An entry point: releases the GIL, and is cached on disk where a cache can be written."""
    # Numba checks only the kernel's own file for changes, not those of its routines.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=FOR_KERNELS, **_OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        dispatcher._cache = Cache(function)
    dispatcher.compile = _interruptible(_without_collection()(dispatcher.compile))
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
