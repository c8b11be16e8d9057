"""The self-check: GPU kernels are compared with the PyTorch path before they are trusted.

Each compiled variant is tried once, with the options of the call that first needs it. The trial
has random values, because the call's own may be zeros that prove nothing, or be so ill-conditioned
that two right results differ. A large call is tried as several small ones that run its variants.
"""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import Function, Tensors, Trial, Wanted
from ..layout import is_interleaved, strides, widened
from ..pytorch import modes
from .launch import Record, dry_run, imposing

_TOLERANCE = 1e-3  # Of the result's norm. Rounding in float32 gives up to 1e-5.
_SMALL = 1 << 16  # A call with no more samples than this is tried at its own size.
_LONG = 4200  # A system of this length has more than one tile.
_DRAWS = 2  # Right kernels differ where a value falls on a kink. That does not happen twice.
_SHORTAGES = (MemoryError, torch.OutOfMemoryError)

_passed: set[Hashable] = set()
_rejected: set[tuple[str, torch.device]] = set()


def _variants(records: Sequence[Record]) -> tuple[Hashable, ...]:
    return tuple(x.variant for x in records)


def _empty(x: Tensor, size: Iterable[int], device: torch.device | str) -> Tensor:
    """With the type and the layout of `x`, and at most that size."""
    shape = [min(a, b) for a, b in zip(x.shape, size, strict=True)]
    layout = strides(shape, x.ndim > 1 and is_interleaved(x))
    return torch.empty_strided(shape, layout, dtype=x.dtype, device=device)


def _cut(shapes: Tensors, size: Sequence[int]) -> Tensors:
    return [x if x is None else _empty(x, size, "meta") for x in shapes]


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
                passed = self._try(tensors)
        except Exception as error:  # Compilers and drivers raise all kinds.
            reason = f"{type(error).__name__}: {error}"
            if isinstance(error, _SHORTAGES) or re.search("out of memory|allocate memory", reason):
                return None
            _rejected.add((self.name, like.device))
            self._warn(
                f"failed its check on {like.device}, so this operator takes the slower PyTorch "
                f"path there: {reason}"
            )
            return False
        if passed is None:
            self._warn(
                "cannot be checked while a CUDA graph is captured, so this graph holds the slower "
                "PyTorch path; make the same call once before the capture"
            )
        return passed

    def _warn(self, text: str) -> None:
        subject = f"the Triton kernel of torch_beltrami::{self.name}"
        warnings.warn(f"{subject} {text}", RuntimeWarning, stacklevel=3)

    def _try(self, tensors: Tensors) -> bool | None:
        like = tensors[0]
        shapes = [x if x is None else _empty(x, x.shape, "meta") for x in tensors]
        needed = self._launches(shapes)
        key = (self.name, self.wanted, like.device, _variants(needed))
        if not needed or key in _passed:
            return bool(needed)
        if modes.is_capturing(like):
            return None  # The check reads values, which the capture of a graph forbids.
        for small in self._trials(shapes, needed):
            for seed in range(_DRAWS):
                with imposing(needed):
                    if (error := self._error(small, like.device, seed)) <= _TOLERANCE:
                        break
            else:
                raise ArithmeticError(f"its result has a relative error of {error:.2g}")
        _passed.add(key)
        return True

    def _launches(self, shapes: Tensors, like: Sequence[Record] = ()) -> list[Record]:
        with imposing(like):
            kernel = self.plan(shapes)
            return [] if kernel is None else dry_run(lambda: kernel(*shapes))

    def _trials(self, shapes: Tensors, needed: Sequence[Record]) -> list[Tensors]:
        """In each, one axis is long, and the others are as short as the same variants allow."""
        present = [x for x in shapes if x is not None]
        if max(x.numel() for x in present) <= _SMALL:
            return [shapes]
        whole = [max(sides) for sides in zip(*(x.shape for x in present), strict=True)]
        short = whole.copy()
        for axis, side in enumerate(whole):
            for n in (*(2**k for k in range(1, (side - 1).bit_length())), side):
                short[axis] = n
                if _variants(self._launches(_cut(shapes, short), needed)) == _variants(needed):
                    break
        long = [max(n, min(side, _LONG)) for n, side in zip(short, whole, strict=True)]
        sizes = {(*short[:axis], n, *short[axis + 1 :]) for axis, n in enumerate(long)}
        return [_cut(shapes, size) for size in sorted(sizes)]

    def _error(self, shapes: Tensors, device: torch.device, seed: int) -> float:
        """The largest relative error among the kernel's results, for one random draw."""
        generator = torch.Generator("cpu").manual_seed(seed)

        def draw(x: Tensor) -> Tensor:
            if x.dtype == torch.bool:
                return draw(x.float()) < 0.8
            return torch.rand(x.shape, generator=generator, dtype=x.dtype, device="cpu")

        given = self.trial.sample(*(x if x is None else draw(x) for x in shapes), *self.options)
        moved = [
            x if x is None else _empty(like, x.shape, device).copy_(x)
            for x, like in zip(given, shapes, strict=True)
        ]
        found, given = self.plan(moved)(*moved), [*map(widened, given)]
        right = self.trial.reference(*given, *self.options)
        if self.wanted is None:
            pairs = zip(found, right, strict=True) if isinstance(right, list) else [(found, right)]
            results = [(a, b, 1.0) for a, b in pairs]
        else:
            rows = zip(found, right, given[1:], self.wanted, strict=True)
            results = [(a, b, x.abs().max()) for a, b, x, wanted in rows if wanted]
        # A gradient can be a sum that cancels, so a tenth of its usual size is added to its own.
        usual = 0.1 * given[0].norm() + 1e-12
        return (
            torch.stack([_distance(a.cpu(), b, usual / unit) for a, b, unit in results])
            .max()
            .item()
        )


def _distance(found: Tensor, right: Tensor, usual: Tensor) -> Tensor:
    """Relative, and beyond the rounding of a half type. Equal infinities and NaNs agree."""
    found, right = (x if x.is_floating_point() else x.float() for x in (found, right))
    errors = (found - right).masked_fill(found.isclose(right.to(found.dtype), 0, 0, True), 0)
    return errors.norm() / (right.nan_to_num(0, 0, 0).norm() + usual) - torch.finfo(found.dtype).eps
