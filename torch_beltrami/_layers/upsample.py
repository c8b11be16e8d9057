"""The layer that enlarges a coarse map along the edges of a guide."""

import math
from collections.abc import Collection
from functools import partial
from numbers import Real

import torch
from torch import Tensor

from .. import _checks
from .._equations.upsampling.bounds import Bounds
from .._equations.upsampling.guided import Options, upsample
from .._grid import Periodic, Spacing
from .._interop import plain, recorded
from .._kernels import BACKENDS, fused
from .._kernels.pytorch.modes import without_guards
from .base import Device, UnrolledLayer, positive
from .inputs import Batch, Value, shared_by
from .upsampling_checks import warn_of_shapes, warn_of_soft


class GuidedUpsample(UnrolledLayer):
    """Enlarges depth, flow or other measurements, and gives them the edges of a guide image.

    The result is the steady state of a guided diffusion whose mean over each coarse cell equals
    that cell's value (Metzger, Daudt and Schindler, 2023). It is found by preconditioned conjugate
    gradients. Gradients are those of the steady state, so memory does not grow with `steps`. For
    the many channels of a backbone, use `FeatureUpsample`.

    Args:
        beta: Differences above about 1/β count as edges, after the guide has been rescaled to the
            contrast of a photograph in [0, 1]. The guide may therefore have any range.
        lam: None keeps the cells' means exactly. A positive number is the weight of a penalty on
            their error, which suits noisy values; 0.01 to 0.1 is usual.
        local: The share of the guide's contrast that is measured among the 5×5 samples nearby, and
            not over the whole guide, from 0 to below 1. With it, an edge counts for less amid
            texture and for more in shadow. It is stored in the `state_dict`.
        steps: The number of iterations of conjugate gradients.
        bounds: Limits for the result. In `(low, high)`, either may be None. "neighbours" limits
            each cell to the range of itself and the cells around it; with `slopes`, a slope may go
            on beyond that range. The cells' means are kept wherever they are within the limits.
        slopes: Whether a plane stays a plane whatever texture the guide shows on it, as on a
            slanted wall.
        groups: The number of groups, as in `nn.Conv2d`. Each group of the values follows its own
            group of the guide's channels, or all of them if `groups` does not divide their number.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        learn: The names of the values that are trained, out of "beta" and "lam".
        checkpoint: Whether to compute each step again in the backward pass, which saves memory.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
    """

    log_beta: Tensor
    _read_confidence = False

    beta = positive("beta", "β.")
    lam = positive("lam", "λ, or None if the means are kept exactly.")

    def __init__(
        self,
        *,
        beta: float = 60.0,
        lam: float | None = None,
        local: float = 0.4,
        steps: int = 20,
        bounds: Bounds | None = None,
        slopes: bool = False,
        groups: int = 1,
        ndim: int = 2,
        spacing: float | Spacing | None = None,
        periodic: Periodic = False,
        learn: Collection[str] = ("beta", "lam"),
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.required(beta=beta)
        super().__init__({"beta": beta, "lam": lam}, learn, None, checkpoint, device, dtype, groups)
        self.steps, self.ndim = _checks.integer("steps", steps), ndim
        self.bounds, self.slopes = _checked(bounds), bool(slopes)
        self._set_grid(spacing, periodic, ndim)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        number = local.item() if isinstance(local, Tensor) else local
        self._first_local = _checks.number("local", number, zero=True)
        if self._first_local >= 1:
            raise ValueError(f"local must be below 1, got {local!r}")
        self.local: Tensor
        self.register_buffer("local", self.log_beta.new_full((), self._first_local))

    def _initial_tensors(self) -> dict[str, Tensor]:
        first = torch.tensor(self._first_local, dtype=torch.float64, device="cpu")
        return super()._initial_tensors() | {"local": first}

    def forward(
        self,
        values: Tensor,
        guide: Tensor,
        confidence: Tensor | None = None,
        *,
        beta: Value | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Enlarge `values` to the size of `guide`. All tensors may also be unbatched.

        Args:
            values: The coarse map, of shape `(N, C, *coarse)`, with any range. It covers the same
                area as the guide, at any ratio of sizes. A cell that is not finite is treated as
                missing.
            guide: The image, of shape `(N, G, *fine)`, with any range. Where it is not finite, it
                shows no edge.
            confidence: A tensor of shape `(N, 1, *coarse)` that is boolean, or floating and not
                negative. A cell where it is zero is treated as missing. With `lam`, it multiplies
                λ.
            beta: Replaces the layer's β for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *fine)`.
            mask: A boolean tensor of shape `(N, 1, *fine)` that is true where the image is. The
                means are taken within it, and the result is zero outside.

        Returns:
            The map of shape `(N, C, *fine)`, in the type of `values`.
        """
        if (node := recorded(self, values, guide, confidence, beta=beta, mask=mask)) is not None:
            return node
        coarse = self._batch(values, None, "values")
        fine = self._batch(_matching(guide, values, coarse, self.ndim), mask, "guide")
        warn_of_shapes(
            "values", values.shape[-self.ndim - 1 :], "guide", guide.shape[-self.ndim - 1 :]
        )
        if (given := confidence) is not None:
            confidence = coarse.weights("confidence", given)
            # Reading would stall a GPU, so there it is done only once.
            if "lam" not in self._initial and (given.is_cpu or not self._read_confidence):
                if warn_of_soft(plain(given)) and not given.is_cpu:
                    self._read_confidence = True
        (beta,) = self._schedule(fine, "beta", beta, [0], zero=True)
        lam = self._schedule(coarse, "lam", None, [0])[0] if "lam" in self._initial else None
        tensors = coarse.u, confidence, fine.u, beta, lam, self.local.to(fine.u.dtype)
        options = Options(self.steps, self.bounds, self.slopes, self.backend)
        with without_guards(fine.u):
            result = self._call(
                partial(fused, upsample, backend=self.backend), *tensors, self._grid(fine), options
            )
            return coarse.restore(result, guide)  # Metadata such as an affine are the fine grid's.

    def extra_repr(self) -> str:
        chosen = [name for name in ("bounds", "slopes") if getattr(self, name)]
        return self._describe(list(self._initial), ["steps", *chosen, "ndim"])


def _checked(bounds: object) -> Bounds | None:
    if bounds is None or (isinstance(bounds, str) and bounds == "neighbours"):
        return None if bounds is None else "neighbours"
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        if all(x is None or isinstance(x, Real | Tensor) for x in bounds):
            low, high = (
                float(limit if x is None else x)
                for x, limit in zip(bounds, (-math.inf, math.inf), strict=True)
            )
            if low <= high and low < math.inf and high > -math.inf:
                pair = (None if math.isinf(low) else low, None if math.isinf(high) else high)
                return None if pair == (None, None) else pair
    raise ValueError(
        f"bounds must be 'neighbours' or (low, high), with low <= high or None for no limit, "
        f"got {bounds!r}"
    )


def _matching(guide: Tensor, values: Tensor, coarse: Batch, ndim: int) -> Tensor:
    """The guide, in the precision that the values are computed in."""
    _checks.floating("guide", guide)
    if guide.ndim != values.ndim or guide.shape[: -ndim - 1] != values.shape[: -ndim - 1]:
        raise ValueError(
            f"guide must have as many axes and images as values, whose shape is "
            f"{tuple(values.shape)}, got {tuple(guide.shape)}"
        )
    coarse.check_device("guide", guide)
    return shared_by(coarse.groups, guide.to(coarse.u.dtype), coarse.batched)
