"""What a caller passes to a layer, checked and brought into the form that steps take.

Nothing here reads a tensor's values, which would stall a GPU.
"""

from torch import Tensor

from .. import _checks

Value = float | Tensor


def channels_last(x: Tensor) -> Tensor:
    """That memory format for any number of axes, and under `vmap` too."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


class Batch:
    """An input with a batch axis, in the precision that it is computed in."""

    def __init__(self, u: Tensor, ndim: int, name: str = "u") -> None:
        self._given, self._name = _checks.floating(name, u), name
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
        self.u = self._convert(u)

    def _convert(self, x: Tensor) -> Tensor:
        x = x.to(_checks.working_dtype(self._given.dtype))
        return (x if self.batched else x.unsqueeze(0)).contiguous()

    def image(self, name: str, x: Tensor, *, channels: int | str | None = None) -> Tensor:
        """Another image on the same grid. Its `channels` are as many, a number, or "any"."""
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
        if x.device != self.u.device:
            raise ValueError(
                f"{name} is on {x.device} but {self._name} on {self.u.device}; use one device"
            )
        return self._convert(x)

    def parameter(self, name: str, value: Value, *, zero: bool = False) -> Tensor:
        """A number, or a tensor that broadcasts to (N, 1, *spatial)."""
        u = self.u
        if not isinstance(value, Tensor):
            return u.new_full((1,) * u.ndim, _checks.number(name, value, zero=zero))
        full = (u.shape[0], 1, *u.shape[2:])
        shape = (1,) * (u.ndim - value.ndim) + tuple(value.shape)
        if value.ndim > u.ndim or any(a != 1 and a != b for a, b in zip(shape, full, strict=True)):
            per_image = (u.shape[0],) + (1,) * (u.ndim - 1)
            raise ValueError(
                f"{name} must broadcast to {full}, got shape {tuple(value.shape)}; "
                f"one value per image has shape {per_image}"
            )
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}")
        return value.to(u.device, u.dtype).reshape(shape)

    def restore(self, result: Tensor) -> Tensor:
        """A result in the input's dtype, shape and memory format."""
        given = self._given
        result = (result if self.batched else result.squeeze(0)).to(given.dtype)
        if self.batched and given.shape[1] > 1 and given.stride(1) == 1:
            return channels_last(result)
        return result
