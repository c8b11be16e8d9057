"""Compiled kernels on disk. Whatever goes wrong with the files costs a compilation, and no more.

Numba's own cache numbers a kernel's files in an index, without a lock. So two processes that fill
it at once can file one's code under the other's types. Here a file is named by what it is for.
"""

import hashlib
import logging
import os
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import FunctionCache

COMPILING = logging.getLogger("torch_beltrami.compiling")
"""Gets a record at the level INFO whenever a kernel has to be compiled."""

_SUM_BYTES = 32


class _Files:
    """Each starts with a checksum of the rest."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        """The key has the types of the arguments, the processor, and a hash of the bytecode."""
        text = repr((key, numba.__version__, llvmlite.__version__))
        return self._folder / f"{self._name}.{hashlib.sha256(text.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, data = content[:_SUM_BYTES], content[_SUM_BYTES:]
        return pickle.loads(data) if hashlib.sha256(data).digest() == checksum else None

    def save(self, key: Any, compiled: Any) -> None:
        data, partial = serialize.dumps(compiled), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            partial.write_bytes(hashlib.sha256(data).digest() + data)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)


class Cache(FunctionCache):
    """Raises a `RuntimeError` if there is no folder to write to."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if (compiled := super().load_overload(signature, context)) is not None:
                return compiled
        COMPILING.info("compiling kernels for this machine; later runs find them in a cache")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)
