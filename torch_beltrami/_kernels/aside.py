"""Work that must not be left half done: importing a back end, and compiling a kernel.

Ctrl-C is raised in the main thread. There it would leave Numba half imported, or be swallowed in
one of LLVM's callbacks. So another thread does the work, and the main one only waits.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

# A child that was forked during such work would inherit locks that nobody is left to release.
_busy = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_busy.acquire, after_in_parent=_busy.release, after_in_child=_busy.release
    )


def _starts(thread: threading.Thread) -> bool:
    """It does not if the interpreter is shutting down, or has too many threads."""
    try:
        thread.start()
    except RuntimeError:
        return False
    return True


def aside(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. If the caller is interrupted, the work goes on."""
    outcome: list[Any] = []

    def work() -> None:
        try:
            with _busy:
                outcome.append(function(*args))
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=work, name="torch-beltrami-compiler")
    if threading.current_thread() is threading.main_thread() and _starts(thread):
        thread.join()
    else:
        work()
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]
