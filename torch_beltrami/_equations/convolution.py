"""Convolution within a frame, and its exact adjoint."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from .. import _kernels
from .._grid import pad, wrap
from .._kernels.pytorch import modes

_FEW_TAPS = 9  # In PyTorch each tap is a pass over the image; beyond this many the FFT is faster.
_KERNEL_TAPS = 500  # The same for the CPU's kernel.


class Convolution:
    """K for images shaped like `like`, with the `boundary` that `Blur` describes."""

    def __init__(
        self, kernel: Tensor, like: Tensor, boundary: str, periodic: Sequence[bool] = ()
    ) -> None:
        self.axes = tuple(range(-kernel.ndim, 0))
        self.borders = {q: "wrap" if periodic and periodic[q] else boundary for q in self.axes}
        self.size = like.shape[-kernel.ndim :]
        if like.ndim < kernel.ndim or any(kernel.shape[a] > like.shape[a] for a in self.axes):
            raise ValueError(
                f"kernel of shape {tuple(kernel.shape)} is larger than the image, "
                f"{tuple(self.size)}; it may be at most as large"
            )
        self.kernel = kernel.to(like.device, like.dtype)
        self._lengths = [fast_length(self.size[a] + kernel.shape[a] - 1) for a in self.axes]
        self._spectrum: Tensor | None = None
        # Made at once where gradients may pass through it, since checkpointing repeats the steps.
        if kernel.numel() > _FEW_TAPS and (torch.is_grad_enabled() or torch.jit.is_tracing()):
            self._spectrum = self._transform(self.kernel)

    def _with(self, *borders: str) -> list[int]:
        return [axis for axis in self.axes if self.borders[axis] in borders]

    def apply(self, u: Tensor) -> Tensor:
        for axis in self._with("wrap"):
            u = wrap(u, axis, *self._margins(axis))
        for axis in self._with("reflect"):
            before, after = self._margins(axis)
            head, tail = u.narrow(axis, 1, before), u.narrow(axis, -after - 1, after)
            u = torch.cat([head.flip(axis), u, tail.flip(axis)], axis)
        u = self._convolve(u)
        for axis in self._with("unknown"):
            u = pad(u, axis, *self._margins(axis))
        return u

    def adjoint(self, u: Tensor) -> Tensor:
        for axis in self._with("unknown"):
            u = u.narrow(
                axis, self._margins(axis)[0], self.size[axis] + 1 - self.kernel.shape[axis]
            )
        u = self._convolve(u, adjoint=True)
        for axis in self._with("reflect", "wrap"):
            u = self._fold(u, axis, axis)
        return u

    def bound(self) -> Tensor:
        """A diagonal matrix above KᵀK: (Σ|k|)², and more where reflection reads a sample twice."""
        reads, total = self.kernel.abs(), self.kernel.abs().sum()
        if not self._with("reflect"):
            return total * total
        for axis in self._with("wrap"):
            reads = reads.sum(axis, keepdim=True)
        for axis in self._with("reflect"):
            n, taps = self.size[axis], self.kernel.shape[axis]
            place = torch.arange(n + taps - 1, device=reads.device)[:, None]
            output = place + torch.arange(1 - taps, 1, device=reads.device)
            counts = self._fold(((output >= 0) & (output < n)).to(reads.dtype), -2, axis)
            with modes.full_precision(reads):
                reads = (reads.movedim(axis, -1) @ counts.T).movedim(-1, axis)
        return total * torch.maximum(reads, total)

    def _margins(self, axis: int) -> tuple[int, int]:
        taps = self.kernel.shape[axis]
        return (taps - 1) // 2, taps // 2

    def _fold(self, x: Tensor, along: int, axis: int) -> Tensor:
        """The adjoint of padding `axis`, along an axis of `x`, which it uses up."""
        n, (before, after) = self.size[axis], self._margins(axis)
        head, tail = x.narrow(along, 0, before), x.narrow(along, before + n, after)
        if self.borders[axis] == "wrap":
            x.narrow(along, n, before).add_(head.clone())
            x.narrow(along, before, after).add_(tail.clone())
        else:
            x.narrow(along, before + 1, before).add_(head.flip(along))
            x.narrow(along, before + n - 1 - after, after).add_(tail.flip(along))
        return x.narrow(along, before, n)

    def _convolve(self, u: Tensor, adjoint: bool = False) -> Tensor:
        """Where the kernel lies wholly within `u`; or the adjoint of that, which is larger."""
        learning = torch.is_grad_enabled() and (u.requires_grad or self.kernel.requires_grad)
        count, planar = self.kernel.numel(), len(self.axes) == 2
        compiled = planar and count <= _KERNEL_TAPS and not learning and modes.holds_cpu_values(u)
        if not compiled and count > _FEW_TAPS:
            return self._by_fft(u, adjoint)
        x = self._with_zeros(u) if adjoint else u
        taps = self.kernel if adjoint else self.kernel.flip(self.axes)
        if not compiled:
            return self._by_taps(x, taps)
        otherwise = self._by_taps if count <= _FEW_TAPS else lambda *_: self._by_fft(u, adjoint)
        return _kernels.run("correlate", otherwise, (x, taps), (), "auto")

    def _with_zeros(self, u: Tensor) -> Tensor:
        """As many on every side as the kernel reaches."""
        return torch.nn.functional.pad(
            u, [n - 1 for n in self.kernel.shape[::-1] for _ in range(2)]
        )

    def _by_taps(self, u: Tensor, taps: Tensor) -> Tensor:
        terms = []
        for tap in product(*map(range, taps.shape)):
            shifted = u
            for axis in self.axes:
                shifted = shifted.narrow(axis, tap[axis], u.shape[axis] + 1 - taps.shape[axis])
            terms.append(taps[tap] * shifted)
        return sum(terms[1:], terms[0])

    def _transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, self._lengths, self.axes)

    def _by_fft(self, u: Tensor, adjoint: bool) -> Tensor:
        if self._spectrum is None:
            self._spectrum = self._transform(self.kernel)
        sizes = {axis: u.shape[axis] for axis in self.axes}
        for axis in self.axes if adjoint else ():
            u = pad(u, axis, self.kernel.shape[axis] - 1, 0)
        product_ = self._transform(u) * (self._spectrum.conj() if adjoint else self._spectrum)
        full = torch.fft.irfftn(product_, self._lengths, self.axes)
        for axis, n in sizes.items():
            reach = self.kernel.shape[axis] - 1
            full = (
                full.narrow(axis, 0, n + reach) if adjoint else full.narrow(axis, reach, n - reach)
            )
        return full


def fast_length(n: int) -> int:
    """The least length from `n` up with no prime factor above 5."""
    # A search would pin a dynamic size to its value.
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return n
    while 30 ** n.bit_length() % n:
        n += 1
    return n
