"""Trying GPU kernels against the PyTorch path before they are trusted.

The trial is a small copy of the call at hand, so it compiles the very kernels that the call needs.
"""

import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

Tensors = Sequence[Any]
"""Tensors, of which some may be None."""
Function = Callable[..., Any]

_verdicts: dict[Hashable, bool] = {}
_broken: set[torch.device] = set()
_THREAD = "torch-beltrami-check"


def is_running() -> bool:
    """Within a check, whatever the reference calls must take the PyTorch path too."""
    return threading.current_thread().name.startswith(_THREAD)


def _small_shape(x: Tensor | None) -> tuple[int, ...] | None:
    """Sizes that give the same tiles: those depend on the power of two above, up to 256."""

    def small(n: int, axis: int) -> int:
        most = 129 if axis >= -3 else 17
        return n if n <= 16 else min(2 ** ((n - 1).bit_length() - 1) + 1, most)

    return None if x is None else tuple(small(n, i) for i, n in enumerate(x.shape, -x.ndim))


def _trial(tensors: Tensors) -> list[Tensor | None]:
    """Values from ½ to 1½, which suit images and parameters alike."""
    generator, trial = torch.Generator().manual_seed(0), []
    for x in tensors:
        shape = _small_shape(x) or ()
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        trial.append(None if x is None else (0.5 + values).to(x.device, x.dtype))
    return trial


def passes(
    name: str,
    kernel: Function,
    reference: Function,
    tensors: Tensors,
    options: Sequence[Any],
    condition: Function | None = None,
) -> bool:
    """Whether `kernel` agrees with `reference` on calls like this one. Warns once if not.

    `condition` turns random tensors into ones that the functions are meant for.
    """
    like = tensors[0]
    shapes = [_small_shape(x) for x in tensors]
    key = (name, repr(options), like.dtype, like.device, *shapes)
    if like.device in _broken or key in _verdicts:
        return like.device not in _broken and _verdicts[key]
    if like.is_cuda and torch.cuda.is_current_stream_capturing():
        return False  # The check reads values, which a graph capture forbids.

    def compare() -> bool:
        trial = _trial(tensors) if condition is None else condition(*_trial(tensors), *options)
        if (result := kernel(*trial, *options)) is NotImplemented:
            return False
        torch.testing.assert_close(result, reference(*trial, *options), rtol=2e-3, atol=2e-3)
        return True

    # A new thread is free of the caller's tracing, autocast and inference modes.
    with ThreadPoolExecutor(1, _THREAD) as pool:
        outcome = pool.submit(compare)
    if (error := outcome.exception()) is None:
        return _verdicts.setdefault(key, outcome.result())
    _broken.add(like.device)
    warnings.warn(
        f"the Triton kernels failed their check on {like.device}, so the slower PyTorch path is "
        f"used there: {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )
    return False
