"""Running one function on several threads at once.

After each of PyTorch's operations its OpenMP threads spin for milliseconds, and other threads
would have to share the cores with them. So work goes to those very threads where it can. They
do not survive `fork`, and not every build has them; then a pool stands in.

Numba's own `parallel=True` is not used: on GNU OpenMP it kills forked workers, and its
fallback is not thread-safe.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among the flags of a Linux process.

_Region = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Region(lambda function: function())


class _OpenMP(NamedTuple):
    start: Callable[..., None]
    """Starts the other threads of a parallel region, and returns."""
    end: Callable[[], None]
    addresses: tuple[int, int]


def _find_openmp() -> _OpenMP | None:
    """In the runtime that PyTorch is linked to."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_Region, ctypes.py_object, ctypes.c_uint), None
    end.argtypes, end.restype = (), None
    first, second = (ctypes.cast(x, ctypes.c_void_p).value or 0 for x in (start, end))
    return _OpenMP(start, end, (first, second))


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torch-beltrami")


def _is_forked() -> bool:
    """Whether this process is a fork that has not run `exec` since. Only Linux says so.

    This module is imported on first use, which may be too late for a hook to see the fork.
    """
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC)


_openmp, _pool = None if _is_forked() else _find_openmp(), _new_pool()


def _after_fork() -> None:
    global _openmp, _pool
    _openmp, _pool = None, _new_pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


Team = tuple[int, int, int]
"""For compiled code: the addresses of the functions of `_OpenMP`, and the number of threads."""

ALONE: Team = (0, 0, 1)


def native(threads: int) -> Team | None:
    """How a kernel can start about this many threads, or None if the pool has to serve."""
    if threads <= 1:
        return ALONE
    # OpenMP ends the threads that a smaller team leaves out, so it is all of them or none.
    openmp, team = _openmp, torch.get_num_threads()
    return (*openmp.addresses, team) if openmp is not None and 2 * threads > team else None


def together(function: Callable[[], None], threads: int) -> None:
    """Call `function` on up to about this many threads, this one among them.

    It must not raise on the others. This thread calls it directly: in a callback from C, Ctrl-C
    would be swallowed.
    """
    openmp, team = _openmp, torch.get_num_threads()
    if sys.is_finalizing():  # No other thread can run Python any more.
        function()
    elif openmp is not None and native(threads):
        start, end, _ = openmp
        try:
            start(_call, function, team)
            function()
        finally:
            end()
    else:
        futures: list[Future[None]] = []
        try:
            with suppress(RuntimeError):  # The pool closes when the main thread ends.
                futures.extend(_pool.submit(function) for _ in range(threads - 1))
            function()
        finally:
            _wait(futures)


def _wait(futures: list[Future[None]]) -> None:
    """Through an interrupt too, since the others write to memory that the caller will free."""
    try:
        wait(futures)
    finally:
        wait(futures)
