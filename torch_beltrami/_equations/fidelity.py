"""Fidelity terms. Each gives a step a target image, and a weight for it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._interop import like_input, plain
from .._kernels.pytorch.modes import plus_tiny
from .._module import Module
from .convolution import Convolution


class Fidelity(Module):
    """The base class of the terms that tie the result to the observed image.

    A subclass states its force on `u` as 2λ · weight · (target − u). In that form every term runs
    on the same fused kernels.
    """

    def forward(self, u: Tensor, observed: Tensor) -> tuple[Tensor, Tensor | None]:
        """Give the target and the weight of the force.

        Args:
            u: The current image, of shape `(N, C, *spatial)`. In a layer with `groups`, each group
                is an image of its own, so the shape is `(N · groups, C / groups, *spatial)`, and
                the groups of one image are neighbours in the batch.
            observed: The observed image F, of the same shape.

        Returns:
            The target, shaped like `u`, and the weight. The weight broadcasts to `(N, 1,
            *spatial)`, or is None for one. It should bound the slope of the force, because steps
            treat that much of the force implicitly. A weight for each channel works too, without
            the fused kernels.
        """
        raise NotImplementedError


class L2(Fidelity):
    """The fidelity term λ‖u − F‖², which suits Gaussian noise."""

    def forward(self, u: Tensor, observed: Tensor) -> tuple[Tensor, None]:
        return observed, None


def charbonnier(u: Tensor, observed: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    error = observed - u
    slope = torch.rsqrt(plus_tiny(error**2, eps))
    # The largest slope stands in for all, so that the channels share one factorisation.
    bound = slope.amax(1, keepdim=True)
    return u + slope / bound * error, bound / 2


class Charbonnier(Fidelity):
    """The fidelity term λ Σ √((u − F)² + ε), which suits impulse noise.

    Args:
        eps: ε, which is positive and in the squared units of the data. Errors well above √ε are
            penalised in proportion, and not by their square.
    """

    def __init__(self, eps: float = 1e-3) -> None:
        super().__init__()
        self.eps = _checks.number("eps", eps)

    def forward(self, u: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        return charbonnier(u, observed, self.eps)

    def extra_repr(self) -> str:
        return f"eps={self.eps}"


class Blur(Fidelity):
    """The fidelity term λ‖Ku − F‖² for deblurring, where K is a convolution.

    Args:
        kernel: A tensor or array with one axis for each spatial axis, centred on index `size // 2`.
            It is used as given, without normalising. Gradients reach it, and an `nn.Parameter` is
            learned with the layer.
        splitting: "bound" treats an upper bound of KᵀK implicitly, and is stable at any Δt.
            "center" takes the central tap of KᵀK, as Rosman et al. do, and diverges for wide
            kernels at large Δt.
        boundary: "reflect" takes the scene to be mirrored at the frame. "unknown" suits a
            photograph: the samples that light from outside has reached are ignored. To use those
            too, pad the image by the kernel's radius with a first guess of the scene, and crop the
            result. Along a layer's periodic axes, the blur wraps around.
    """

    kernel: Tensor

    def __init__(
        self, kernel: object, *, splitting: str = "bound", boundary: str = "reflect"
    ) -> None:
        super().__init__()
        self.boundary = _checks.choice("boundary", boundary, ("reflect", "unknown"))
        self.splitting = _checks.choice("splitting", splitting, ("bound", "center"))
        kernel = _checks.blur_kernel(kernel)
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", kernel if kernel.requires_grad else kernel.clone())
        self._first_kernel = None if kernel.is_meta else kernel.detach().cpu().clone()

    def _initial_tensors(self) -> dict[str, Tensor]:
        if self._first_kernel is not None and self.kernel.grad_fn is None:
            return {"kernel": self._first_kernel}
        if self._unfilled:
            warnings.warn(
                "Blur's kernel was made on the meta device, so it has no initial values; load a "
                "state_dict, or pass the kernel as an array or a CPU tensor",
                stacklevel=3,
            )
        return {}

    def _is_precise(self, name: str) -> bool:
        return isinstance(self.kernel, nn.Parameter)

    def _apply(self, fn: Any, recurse: bool = True) -> "Blur":
        try:
            return super()._apply(fn, recurse)
        except TypeError:  # NumPy's kernels are float64, which MPS refuses.
            self.kernel.data = self.kernel.data.float()
            return super()._apply(fn, recurse)

    def blur(self, u: Tensor) -> Tensor:
        """Apply the blur K.

        Args:
            u: A floating-point tensor whose last axes are the spatial ones.

        Returns:
            Ku, shaped like `u`.
        """
        return self._convolve(Convolution.apply, u)

    def adjoint(self, u: Tensor) -> Tensor:
        """Apply the transpose of the blur, which is exact at the borders too.

        Args:
            u: A floating-point tensor whose last axes are the spatial ones.

        Returns:
            Kᵀu, shaped like `u`.
        """
        return self._convolve(Convolution.adjoint, u)

    def _convolve(self, how: Callable[[Convolution, Tensor], Tensor], u: Tensor) -> Tensor:
        x = plain(_checks.floating("u", u)).to(_checks.working_dtype(u.dtype))
        result = how(Convolution(self.kernel, x, self.boundary), x)
        return like_input(result.to(u.dtype, copy=True), u)  # It may be a view of a padded image.

    def forward(
        self, u: Tensor, observed: Tensor, mask: Tensor | None = None, periodic: Sequence[bool] = ()
    ) -> tuple[Tensor, Tensor]:
        """With a `mask` of ones and zeros, what light from outside it has reached is ignored."""
        return self._for_steps(observed, mask, periodic)(u)

    def _for_steps(
        self, observed: Tensor, mask: Tensor | None, periodic: Sequence[bool]
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """`forward` for one observation, with all that stays the same from step to step done."""
        if self.kernel.ndim != observed.ndim - 2:
            raise ValueError(
                f"kernel must have {observed.ndim - 2} axes, like the image, "
                f"got shape {tuple(self.kernel.shape)}"
            )
        k = Convolution(self.kernel, observed, self.boundary, periodic)
        weight = k.bound() if self.splitting == "bound" else k.kernel.square().sum()
        weight = weight[(None,) * (observed.ndim - weight.ndim)]
        if mask is not None and self.boundary == "reflect":
            raise ValueError(
                "a mask needs Blur(kernel, boundary='unknown'): a scene cannot be mirrored at an "
                "edge of any shape"
            )
        seen = None
        if mask is not None:
            seen = (
                Convolution(torch.ones_like(self.kernel), mask, "unknown", periodic).apply(1 - mask)
                < 0.5
            )

        def term(u: Tensor) -> "tuple[Tensor, Tensor]":  # PyTorch 2.6 compiles only the string.
            error = observed - k.apply(u)
            force = k.adjoint(error if seen is None else error * seen)
            return torch.addcdiv(u, force, weight), weight

        return term

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, splitting={self.splitting!r}" + (
            ", boundary='unknown'" if self.boundary == "unknown" else ""
        )
