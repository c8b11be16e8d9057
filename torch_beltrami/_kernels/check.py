"""Trying GPU kernels against the PyTorch path before they are trusted.

The trial is a small copy of the call at hand, with well-conditioned values and numbers.
"""

import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

Tensors = Sequence[Any]
"""Tensors, of which some may be None."""
Function = Callable[..., Any]

_TOLERANCE = 2e-3
_SIDES = {1: 129, 2: 129, 3: 17}  # The longest side of a trial, by the number of spatial axes.

_verdicts: dict[Hashable, bool] = {}
_broken: set[torch.device] = set()
_checking: set[int] = set()


def is_running() -> bool:
    """Within a check, whatever the reference calls must take the PyTorch path too."""
    return bool(_checking) and threading.get_ident() in _checking


def _small_shape(x: Tensor | None) -> tuple[int, ...] | None:
    """Up to the longest side, sizes with the same tiles, which follow the next power of two."""
    if x is None:
        return None
    ndim = min(max(x.ndim - 2, 1), 3)

    def small(n: int, axis: int) -> int:
        if axis < -ndim:
            return min(n, 3)
        return n if n <= 16 else min(2 ** ((n - 1).bit_length() - 1) + 1, _SIDES[ndim])

    return tuple(small(n, axis) for axis, n in enumerate(x.shape, -x.ndim))


def _trial(tensors: Tensors) -> list[Tensor | None]:
    """Values from ½ to 1½, which suit images and parameters alike."""
    generator, trial = torch.Generator().manual_seed(0), []
    for x in tensors:
        shape = _small_shape(x) or ()
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        trial.append(None if x is None else (0.5 + values).to(x.device, x.dtype))
    return trial


def _tame(option: Any, place: int = 0) -> Any:
    """Kernels take numbers as arguments, so any that suit the trial's values will test them."""
    if isinstance(option, tuple):
        return tuple(_tame(x, i) for i, x in enumerate(option))
    return 0.9 + 0.2 * place if isinstance(option, float) and option else option


def _compare(result: Any, expected: Any, wanted: Sequence[bool] | None) -> None:
    """Relative to the largest value, since a gradient may be a sum that nearly cancels."""
    pairs = zip(result, expected, wanted, strict=True) if wanted else [(result, expected, True)]
    for actual, right, _ in (pair for pair in pairs if pair[2]):
        room = _TOLERANCE * (1 + right.abs().max().item())
        torch.testing.assert_close(actual, right, rtol=0, atol=room)


def _is_shortage(error: BaseException) -> bool:
    kinds = (torch.OutOfMemoryError, MemoryError)
    return isinstance(error, kinds) or "out of memory" in str(error).lower()


def passes(
    name: str,
    kernel: Function,
    reference: Function,
    tensors: Tensors,
    options: Sequence[Any],
    condition: Function | None = None,
    wanted: Sequence[bool] | None = None,
) -> bool | None:
    """Whether `kernel` agrees with `reference` on calls like this one; None if there is no telling.

    Warns once if it does not. `condition` turns random tensors into ones that the functions are
    meant for, and of several results only the `wanted` ones are compared.
    """
    like, options = tensors[0], [_tame(option) for option in options]
    key = (name, wanted, like.dtype, like.device, *options, *map(_small_shape, tensors))
    if like.device in _broken or key in _verdicts:
        return like.device not in _broken and _verdicts[key]
    if like.is_cuda and torch.cuda.is_current_stream_capturing():
        return None  # The check reads values, which a graph capture forbids.
    outcome: list[bool | Exception] = []

    def compare() -> None:
        _checking.add(threading.get_ident())
        try:
            trial = _trial(tensors) if condition is None else condition(*_trial(tensors), *options)
            if (result := kernel(*trial, *options)) is not NotImplemented:
                _compare(result, reference(*trial, *options), wanted)
            outcome.append(result is not NotImplemented)
        except Exception as error:
            outcome.append(error)
        finally:
            _checking.discard(threading.get_ident())

    # A new thread is free of the caller's tracing, autocast and inference modes.
    thread = threading.Thread(target=compare, name="torch-beltrami-check")
    try:
        thread.start()
    except RuntimeError:  # The interpreter is shutting down, or has too many threads.
        return None
    thread.join()
    if isinstance(error := outcome[0], bool):
        return _verdicts.setdefault(key, error)
    if _is_shortage(error):
        return None
    _broken.add(like.device)
    warnings.warn(
        f"the Triton kernels failed their check on {like.device}, so the slower PyTorch path is "
        f"used there: {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )
    return False
