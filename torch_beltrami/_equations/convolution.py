"""Convolution with reflected borders, and its exact adjoint."""

from itertools import product

import torch
from torch import Tensor

from .._grid import pad

_DIRECT_TAPS = 9  # Each tap is a pass over the image; beyond this many the FFT is faster.


class Convolution:
    """K for images shaped like `like`. Borders reflect about the outermost samples."""

    def __init__(self, kernel: Tensor, like: Tensor) -> None:
        self.axes = tuple(range(-kernel.ndim, 0))
        self.size = like.shape[-kernel.ndim :]
        if like.ndim < kernel.ndim or any(kernel.shape[a] > like.shape[a] for a in self.axes):
            raise ValueError(
                f"kernel of shape {tuple(kernel.shape)} is larger than the image, "
                f"{tuple(self.size)}; it may be at most as large"
            )
        self.kernel = kernel.to(like.device, like.dtype)
        self._spectrum = None
        if kernel.numel() > _DIRECT_TAPS:
            self._lengths = [_fast_length(self.size[a] + kernel.shape[a] - 1) for a in self.axes]
            self._spectrum = self._transform(self.kernel)

    def apply(self, u: Tensor) -> Tensor:
        for axis in self.axes:
            before, after = self._margins(axis)
            head, tail = u.narrow(axis, 1, before), u.narrow(axis, -after - 1, after)
            u = torch.cat([head.flip(axis), u, tail.flip(axis)], axis)
        if self._spectrum is None:
            return self._correlate(u, self.kernel.flip(self.axes))
        full = self._inverse(self._transform(u) * self._spectrum)
        for axis in self.axes:
            full = full.narrow(axis, self.kernel.shape[axis] - 1, self.size[axis])
        return full

    def adjoint(self, u: Tensor) -> Tensor:
        for axis in self.axes:
            reach = self.kernel.shape[axis] - 1
            u = pad(u, axis, reach, reach if self._spectrum is None else 0)
        if self._spectrum is None:
            u = self._correlate(u, self.kernel)
        else:
            u = self._inverse(self._transform(u) * self._spectrum.conj())
        for axis in self.axes:
            u = self._fold(u, axis, axis)
        return u

    def bound(self) -> Tensor:
        """A diagonal matrix above KᵀK: (Σ|k|)², and more where reflection reads a sample twice."""
        reads = self.kernel.abs()
        for axis in self.axes:
            n, taps = self.size[axis], self.kernel.shape[axis]
            place = torch.arange(n + taps - 1, device=reads.device)[:, None]
            output = place + torch.arange(1 - taps, 1, device=reads.device)
            counts = self._fold(((output >= 0) & (output < n)).to(reads.dtype), -2, axis)
            with torch.autocast("cuda" if reads.is_cuda else "cpu", enabled=False):
                reads = (reads.movedim(axis, -1) @ counts.T).movedim(-1, axis)
        total = self.kernel.abs().sum()
        return total * torch.maximum(reads, total)

    def _margins(self, axis: int) -> tuple[int, int]:
        taps = self.kernel.shape[axis]
        return (taps - 1) // 2, taps // 2

    def _fold(self, x: Tensor, along: int, axis: int) -> Tensor:
        """The adjoint of padding `axis` by reflection, applied along an axis of `x`."""
        n, (before, after) = self.size[axis], self._margins(axis)
        head, tail = x.narrow(along, 0, before), x.narrow(along, before + n, after)
        inner = x.narrow(along, before, n) + pad(head.flip(along), along, 1, n - 1 - before)
        return inner + pad(tail.flip(along), along, n - 1 - after, 1)

    def _correlate(self, u: Tensor, kernel: Tensor) -> Tensor:
        terms = []
        for tap in product(*map(range, kernel.shape)):
            shifted = u
            for axis in self.axes:
                shifted = shifted.narrow(axis, tap[axis], u.shape[axis] + 1 - kernel.shape[axis])
            terms.append(kernel[tap] * shifted)
        return sum(terms[1:], terms[0])

    def _transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, self._lengths, self.axes)

    def _inverse(self, x: Tensor) -> Tensor:
        return torch.fft.irfftn(x, self._lengths, self.axes)


def _fast_length(n: int) -> int:
    """The least length from `n` up with no prime factor above 5."""
    if torch.compiler.is_compiling():  # A search would pin a dynamic size to its value.
        return n
    while 30 ** n.bit_length() % n:
        n += 1
    return n
