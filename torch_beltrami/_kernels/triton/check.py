"""The self-check: GPU kernels are compared with the PyTorch path before they are trusted.

Each compiled variant is tried once, with the options of the call that first needs it. The trial
has random values, because the call's own may be zeros that prove nothing, or be so ill-conditioned
that two right results differ. It has the call's shapes, cut down as far as the same variants run.
"""

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import Function, Tensors, Trial, Wanted
from ..pytorch import modes
from .launch import variants

_TOLERANCE = 1e-3  # Of the result's norm. Rounding in float32 gives up to 1e-5.
_SMALL = 1 << 16  # A call with no more samples than this is tried at its own size.
_DRAWS = 2  # Right kernels differ where a value falls on a kink. That does not happen twice.
_SHORTAGES = (MemoryError, torch.OutOfMemoryError)

_passed: set[Hashable] = set()
_rejected: set[tuple[str, torch.device]] = set()


class _Capturing(Exception):
    """The check reads values, which the capture of a graph forbids."""


def _is_capturing(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


class Check(NamedTuple):
    """The check of one operator with given options."""

    name: str
    plan: Function
    """Gives the kernel for tensors of such shapes, or None if there is none."""
    trial: Trial
    options: Sequence[Any]
    wanted: Wanted

    def passes(self, tensors: Tensors) -> bool | None:
        """Whether the kernel may run on `tensors`, or None if that cannot be decided now.

        A kernel that is wrong or does not compile is rejected on that device, with one warning.
        """
        like = tensors[0]
        if (self.name, like.device) in _rejected:
            return False
        try:
            with modes.ordinary():
                return self._try(tensors)
        except _Capturing:
            warnings.warn(
                f"the Triton kernel of torch_beltrami::{self.name} cannot be checked while a CUDA "
                "graph is captured, so this graph holds the slower PyTorch path; make the same "
                "call once before the capture",
                RuntimeWarning,
                stacklevel=2,
            )
            return None
        except Exception as error:  # Compilers and drivers raise all kinds.
            reason = f"{type(error).__name__}: {error}"
            if isinstance(error, _SHORTAGES) or re.search("out of memory|allocate memory", reason):
                return None
        _rejected.add((self.name, like.device))
        warnings.warn(
            f"the Triton kernel of torch_beltrami::{self.name} failed its check on {like.device}, "
            f"so this operator takes the slower PyTorch path there: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False

    def _try(self, tensors: Tensors) -> bool | None:
        like = tensors[0]
        shapes = [x if x is None else x.new_empty(x.shape, device="meta") for x in tensors]
        needed = self._variants(shapes)
        key = (self.name, self.wanted, like.device, like.dtype, needed)
        if not needed or key in _passed:
            return bool(needed)
        if _is_capturing(like):
            raise _Capturing
        small = self._cut_down(shapes, needed)
        for seed in range(_DRAWS):
            if (error := self._error(small, like.device, seed)) <= _TOLERANCE:
                _passed.add(key)
                return True
        raise ArithmeticError(f"its result has a relative error of {error:.2g}")

    def _variants(self, shapes: Tensors) -> frozenset[Hashable]:
        kernel = self.plan(shapes)
        return frozenset() if kernel is None else variants(kernel, shapes)

    def _cut_down(self, shapes: Tensors, needed: frozenset[Hashable]) -> Tensors:
        """Shorten each axis in turn to a power of two plus one, which leaves a ragged tile."""
        for axis in range(shapes[0].ndim):
            side = max(x.shape[axis] for x in shapes if x is not None)
            while side > 3 and max(x.numel() for x in shapes if x is not None) > _SMALL:
                side = 2 ** ((side - 2).bit_length() - 1) + 1
                index = (slice(None),) * axis + (slice(side),)
                cut = [x if x is None else x[index] for x in shapes]
                if self._variants(cut) != needed:
                    break
                shapes = cut
        return shapes

    def _error(self, shapes: Tensors, device: torch.device, seed: int) -> float:
        """The largest relative error among the kernel's results, for one random draw."""
        generator = torch.Generator("cpu").manual_seed(seed)

        def draw(x: Tensor) -> Tensor:
            return torch.rand(x.shape, generator=generator, dtype=x.dtype, device="cpu")

        given = self.trial.sample(*(x if x is None else draw(x) for x in shapes), *self.options)
        moved = [x if x is None else x.to(device, copy=True) for x in given]
        found, right = self.plan(moved)(*moved), self.trial.reference(*given, *self.options)
        if self.wanted is None:
            results = [(found, right, 1.0)]
        else:
            rows = zip(found, right, given[1:], self.wanted, strict=True)
            results = [(a, b, x.abs().max()) for a, b, x, wanted in rows if wanted]
        # A gradient can be a sum that cancels, so a tenth of its usual size is added to its own.
        usual = 0.1 * given[0].norm() + 1e-12
        errors = [(a.cpu() - b).norm() / (b.norm() + usual / unit) for a, b, unit in results]
        return torch.stack(errors).max().item()
