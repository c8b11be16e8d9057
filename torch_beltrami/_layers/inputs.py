"""What a caller passes to a layer, checked and brought into the form that steps take.

Nothing here reads a tensor's values, which would stall a GPU.
"""

import torch
from torch import Tensor

from .. import _checks
from .._interop import like_input, plain, writable
from .._kernels.layout import HALVES, arranged, is_interleaved
from .._kernels.pytorch import modes

Value = float | Tensor


def channels_last(x: Tensor) -> Tensor:
    """That memory format for any number of axes, and under `vmap` too."""
    if modes.in_onnx():  # ONNX has no memory formats.
        return x
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def shared_by(groups: int, guide: Tensor, batched: bool) -> Tensor:
    """A guide whose channels cannot be divided among the groups is given to each of them."""
    return (
        torch.cat([guide] * groups, int(batched)) if guide.shape[int(batched)] % groups else guide
    )


def _as_type(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x if x.dtype == dtype else x.to(dtype)  # Even an idle `to` shows in a small call.


class Batch:
    """An input with a batch axis, in the precision that it is computed in.

    Each group of channels becomes an image of the batch, and samples outside the mask become zero.
    """

    def __init__(
        self,
        u: Tensor,
        ndim: int,
        name: str = "u",
        groups: int = 1,
        mask: Tensor | None = None,
        keep_layout: bool = False,
        as_given: bool = False,
    ) -> None:
        """Images become contiguous, unless `keep_layout` says that the steps take `u` as it is.

        `as_given` says that they take half types too, and channels last in all images or in none.
        """
        self._keep_layout, self._as_given = keep_layout, as_given and mask is None
        self._original, self._name, self.groups = _checks.floating(name, u), name, groups
        self._given = u = plain(u)
        self.batched = u.ndim == ndim + 2
        if not ndim + 1 <= u.ndim <= ndim + 2:
            axes = ", ".join("DHW"[-ndim:])
            raise ValueError(
                f"{name} must have shape (N, C, {axes}) or (C, {axes}) when ndim={ndim}, "
                f"got {tuple(u.shape)}"
            )
        if any(size == 0 for size in u.shape[-ndim - 1 :]):
            raise ValueError(
                f"{name} must have at least one channel and sample, got {tuple(u.shape)}"
            )
        for size in u.shape[-ndim:] if modes.is_exporting() else ():
            torch._check(size >= 1)  # Knowing this, the exporter simplifies sizes much faster.
        self.dtype = _checks.working_dtype(u.dtype)
        self._interleaved = self._as_given and self.batched and groups == 1 and is_interleaved(u)
        self._count = u.shape[0] if self.batched else 1
        self._inside = None if mask is None else self._checked_mask(mask)
        self.u = self._convert(name, u)
        self.mask = None
        """(N, 1, *spatial): one where the image is, and zero elsewhere."""
        if self._inside is not None:
            self.mask = self._for_each_group(self._inside.to(self.u.dtype)).expand_as(self.u[:, :1])

    def _checked_mask(self, mask: Tensor) -> Tensor:
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            kind = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
            raise TypeError(f"mask must be a boolean tensor, true where the image is, got {kind}")
        full = (self._count, 1, *self._given.shape[1 + self.batched :])
        if mask.shape not in (full, (1, *full[1:]), full[1:] if not self.batched else full):
            shape = full if self.batched else full[1:]
            raise ValueError(f"mask must have shape {shape}, got {tuple(mask.shape)}")
        self.check_device("mask", mask)
        return plain(mask).expand(full)

    def check_device(self, name: str, x: Tensor) -> None:
        if x.device != self._given.device:
            raise ValueError(
                f"{name} is on {x.device} but {self._name} on {self._given.device}; use one device"
            )

    def _convert(self, name: str, x: Tensor) -> Tensor:
        stays = self._as_given and x.dtype == self._given.dtype
        x = x if stays else _as_type(x, self.dtype)
        x = x if self.batched else x.unsqueeze(0)
        x = x if self._inside is None else x.where(self._inside, 0)
        x = x if self._keep_layout else arranged(x, self._interleaved)
        if self.groups == 1:
            return x
        if x.shape[1] % self.groups:
            raise ValueError(
                f"{name} must have a multiple of groups={self.groups} channels, got {x.shape[1]}"
            )
        return x.unflatten(1, (self.groups, -1)).flatten(0, 1)

    def _for_each_group(self, x: Tensor) -> Tensor:
        """From (N or 1, groups or 1, ...) to the batch of groups, with one channel."""
        if self.groups == 1 or x.shape[:2] == (1, 1):
            return x
        return x.expand(self._count, self.groups, *x.shape[2:]).flatten(0, 1).unsqueeze(1)

    def image(self, name: str, x: Tensor, *, channels: int | str | None = None) -> Tensor:
        """Another image on the same grid. Its `channels` are as many, a number, or "any"."""
        self._check_shape(name, x, channels)
        x = shared_by(self.groups, x, self.batched) if channels == "any" else x
        return self._convert(name, plain(x))

    def _check_shape(self, name: str, x: Tensor, channels: int | str | None) -> None:
        _checks.floating(name, x)
        expected: list[object] = list(self._given.shape)
        axis = int(self.batched)
        if isinstance(channels, int):
            expected[axis] = channels
        elif channels == "any":
            expected[axis] = x.shape[axis] if x.ndim > axis and x.shape[axis] > 0 else "K"
        if list(x.shape) != expected:
            raise ValueError(
                f"{name} must have shape {tuple(expected)} to match {self._name}, "
                f"got {tuple(x.shape)}"
            )
        self.check_device(name, x)

    def weights(self, name: str, x: Tensor) -> Tensor:
        """One floating or boolean channel on the same grid, which serves all groups."""
        x = x.to(self.u.dtype) if isinstance(x, Tensor) and x.dtype == torch.bool else x
        if self.groups == 1:
            return self.image(name, x, channels=1)
        self._check_shape(name, x, 1)
        return self.parameter(name, x).expand_as(self.u[:, :1])

    def parameter(self, name: str, value: Value, *, zero: bool = False) -> Tensor:
        """A number, or a tensor that broadcasts to (N, groups, *spatial)."""
        u = self.u
        if not isinstance(value, Tensor):
            number = _checks.number(name, value, zero=zero)
            if torch.compiler.is_compiling():  # As a factor, a number can change between calls.
                return u.new_ones((1,) * u.ndim) * number
            return u.new_full((1,) * u.ndim, number, dtype=self.dtype)
        full = (self._count, self.groups, *u.shape[2:])
        shape = (1,) * (u.ndim - value.ndim) + tuple(value.shape)
        if value.ndim > u.ndim or any(a != 1 and a != b for a, b in zip(shape, full, strict=True)):
            per_image = (self._count,) + (1,) * (u.ndim - 1)
            raise ValueError(
                f"{name} must broadcast to {full}, got shape {tuple(value.shape)}; "
                f"one value per image has shape {per_image}"
            )
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}")
        value = plain(value).to(u.device, self.dtype).reshape(shape)
        if self._inside is not None and any(n != 1 for n in shape[2:]):
            value = value.where(self._inside, 1)
        return self._for_each_group(value)

    def own(self, value: Tensor) -> Tensor:
        """A layer's own value, with one entry for each group, as `parameter` gives it."""
        u = self.u
        if value.dtype != self.dtype or value.device != u.device:
            value = value.to(u.device, self.dtype)
        return self._for_each_group(value.view((1, -1) + (1,) * (u.ndim - 2)))

    def step_types(self, steps: int) -> list[torch.dtype | None]:
        """For a half type that stays as given, that of each step's result. Only the last rounds."""
        if self.u.dtype not in HALVES:
            return [None] * steps
        return [*[self.dtype] * (steps - 1), self.u.dtype]

    def restore(self, result: Tensor, kind: Tensor | None = None) -> Tensor:
        """A result in the input's dtype, shape and memory format, and its class or `kind`'s."""
        given, result = self._given, writable(result)
        if self.groups > 1:
            result = result.unflatten(0, (self._count, self.groups)).flatten(1, 2)
        result = _as_type(result, given.dtype)
        result = result if self._inside is None else result.where(self._inside, given)
        result = result if self.batched else result.squeeze(0)
        if self.batched and given.shape[1] > 1 and given.stride(1) == 1:
            result = channels_last(result)
        return like_input(result, self._original if kind is None else kind)
