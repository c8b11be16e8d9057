"""The scene as a canvas that is larger than the frame, and on which blurring is a product."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._equations.convolution import fast_length
from ..._grid import mirror

_SEAM = 8  # Room beyond the kernel's reach, in which the canvas's opposite edges meet.


def frequencies(size: Sequence[int], like: Tensor) -> list[Tensor]:
    """In cycles a sample, along each axis of the spectrum of a real image of that size."""
    waves = [torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) for n in size[:-1]]
    waves.append(torch.fft.rfftfreq(size[-1], dtype=like.dtype, device=like.device))
    return [x.view(-1, *[1] * (len(size) - axis)) for axis, x in enumerate(waves, 1)]


def squared_length(waves: Sequence[Tensor]) -> Tensor:
    return sum((x.square() for x in waves[1:]), waves[0].square())


class Canvas:
    """A periodic grid around (N, C, *spatial) images. Nothing outside the frame is observed.

    With a `sieve`, the scene is what the canvas holds blurred by a Gaussian of that width.
    """

    def __init__(
        self, kernel: Tensor, image: Tensor, holes: Tensor | None, sieve: float = 0.0
    ) -> None:
        self.axes, size = tuple(range(-kernel.ndim, 0)), image.shape[2:]
        self._blurred = [axis for axis in self.axes if kernel.shape[axis] > 1]
        self.size = [
            fast_length(n + k - 1 + _SEAM * (k > 1))
            for n, k in zip(size, kernel.shape, strict=True)
        ]
        self._starts = [(whole - n) // 2 for whole, n in zip(self.size, size, strict=True)]
        inner = [slice(start, start + n) for start, n in zip(self._starts, size, strict=True)]
        self.frame = (slice(None), slice(None), *inner)
        taps = image.new_zeros(self.size)
        taps[tuple(map(slice, kernel.shape))] = kernel.to(image)
        self.spectrum = torch.fft.rfftn(taps.roll([-(k // 2) for k in kernel.shape], self.axes))
        self._sieve = self.gaussian(sieve) if sieve else None
        if self._sieve is not None:
            self.spectrum *= self._sieve
        self.seen = image.new_zeros(
            1, 1 if holes is None else image.shape[1], *self.size, dtype=torch.bool
        )
        self.seen[self.frame] = True if holes is None else ~holes

    def extend(self, image: Tensor) -> Tensor:
        """A first guess of the whole canvas: each edge's mirror image fades into the other's."""
        for axis, start in zip(self.axes, self._starts, strict=True):
            n = image.shape[axis]
            gap = self.size[axis] - n
            wide = mirror(image, axis, gap, gap)
            fade = (torch.arange(gap, device=image.device).to(image.dtype) + 0.5) / gap
            seam = wide.narrow(axis, gap + n, gap).lerp(
                wide.narrow(axis, 0, gap), fade.view(-1, *[1] * (-axis - 1))
            )
            image = torch.cat([image, seam], axis).roll(start, axis)
        return image

    def roughness(self) -> Tensor:
        """The spectrum of minus a quarter of the Laplacian, along the axes that are blurred."""
        total = torch.zeros_like(self.spectrum.real)
        waves = frequencies(self.size, self.spectrum.real)
        return sum(((torch.pi * waves[axis]).sin().square() for axis in self._blurred), total)

    def gaussian(self, width: float) -> Tensor:
        """The spectrum of a sampled Gaussian with that deviation, along the blurred axes."""
        total = torch.ones_like(self.spectrum.real)
        for axis in self._blurred:
            places = torch.arange(self.size[axis], device=total.device).to(total.dtype)
            taps = (-0.5 * (places.minimum(self.size[axis] - places) / width).square()).exp()
            gains = torch.fft.fft(taps / taps.sum()).real[: total.shape[axis]]
            total *= gains.view(-1, *[1] * (-axis - 1))
        return total

    def embed(self, image: Tensor) -> Tensor:
        """With zeros outside the frame."""
        result = image.new_zeros(*image.shape[:2], *self.size)
        result[self.frame] = image
        return result

    def scene(self, x: Tensor) -> Tensor:
        """Within the frame."""
        return (x if self._sieve is None else self.filter(x, self._sieve))[self.frame]

    def filter(self, x: Tensor, spectrum: Tensor) -> Tensor:
        product = torch.fft.rfftn(x, dim=self.axes).mul_(spectrum)
        return torch.fft.irfftn(product, self.size, self.axes)

    def blur(self, x: Tensor) -> Tensor:
        return self.filter(x, self.spectrum)

    def adjoint(self, x: Tensor) -> Tensor:
        return self.filter(x, self.spectrum.conj())
