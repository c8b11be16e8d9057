"""Trying GPU kernels against the PyTorch path before they are trusted.

The trial is a small copy of the call at hand, so it compiles the very kernels that the call needs.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from .layout import SHORT

Tensors = Sequence[Any]
"""Tensors, of which some may be None."""
Function = Callable[..., Any]

_verdicts: dict[Hashable, bool] = {}
_broken: set[torch.device] = set()


def _small_shape(x: Tensor | None) -> tuple[int, ...] | None:
    return (
        None
        if x is None
        else tuple(n if n == 1 else 3 if n <= SHORT else SHORT + 3 for n in x.shape)
    )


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
    key = (name, repr(options), like.dtype, like.device, *map(_small_shape, tensors))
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
    with ThreadPoolExecutor(1) as pool:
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
