"""Running one function on several threads at once.

After each of PyTorch's operations its OpenMP threads spin for milliseconds, and other threads
would have to share the cores with them. So work goes to those very threads where it can. They
do not survive `fork`, and not every build has them; then a pool stands in.

Numba's own `parallel=True` is not used: on GNU OpenMP it kills forked workers, and its
fallback is not thread-safe.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

_Region = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Region(lambda function: function())


def _find_openmp() -> Callable[..., None] | None:
    """What the OpenMP runtime that PyTorch is linked to runs a parallel region with."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = (_Region, ctypes.py_object, ctypes.c_uint, ctypes.c_uint), None
    return entry


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torch-beltrami")


_openmp, _pool = _find_openmp(), _new_pool()


def _after_fork() -> None:
    global _openmp, _pool
    _openmp, _pool = None, _new_pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def together(function: Callable[[], None], threads: int) -> None:
    """Call `function`, which must not raise, on about this many threads, this one among them."""
    # OpenMP ends the threads that a smaller team leaves out, so it is all of them or none.
    if _openmp is not None and 2 * threads > torch.get_num_threads():
        _openmp(_call, function, torch.get_num_threads(), 0)
        return
    futures = [_pool.submit(function) for _ in range(threads - 1)]
    function()
    wait(futures)
