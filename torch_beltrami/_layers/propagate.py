"""The layer that fills sparse data."""

from collections.abc import Collection

import torch
from torch import Tensor

from .. import _checks
from .._equations.propagation import Options, propagate
from .._grid import Periodic, Spacing
from .._interop import recorded
from .._kernels import BACKENDS, fused
from .base import Device, UnrolledLayer, positive
from .inputs import Value


class Propagate(UnrolledLayer):
    """Interpolates sparse samples, such as a lidar's depths, along the edges of a guide image.

    Each step is implicit, so it reaches across the whole image. The result is a weighted mean of
    the samples, and zero for an image that has none. Time steps are relative to the squared
    distance between nearby samples, which the layer measures. The defaults therefore suit any
    density and any size.

    Args:
        beta: Differences in the guide above about 1/β count as edges, measured as a root mean
            square over its channels. The default suits a guide in [0, 1].
        dt: The time step with which the samples are spread. It is positive.
        steps: The number of those steps.
        finish: The time step of a last, gentler smoothing of the dense result, or None for no such
            step.
        refine: The number of iterations towards the smoothest surface through the samples. About 30
            keep slopes straight between samples that lie in lines, where spreading alone leaves
            terraces. With any number above zero, the samples keep their values.
        keep_samples: Whether to return the given value wherever the confidence is positive.
        normalize: Whether to measure edges relative to each guide's own contrast. The default β
            then suits a guide of any brightness and range.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        learn: The names of the values that are trained, out of "beta", "dt" and "finish".
        checkpoint: Whether to compute each step again in the backward pass, which saves memory.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
    """

    beta = positive("beta", "β.")
    dt = positive("dt", "Δt of the spreading.")
    finish = positive("finish", "Δt of the last smoothing, or None.")

    def __init__(
        self,
        *,
        beta: float = 62.0,
        dt: float = 0.8,
        steps: int = 3,
        finish: float | None = 0.15,
        refine: int = 0,
        keep_samples: bool = False,
        normalize: bool = False,
        ndim: int = 2,
        spacing: float | Spacing | None = None,
        periodic: Periodic = False,
        learn: Collection[str] = ("beta", "dt", "finish"),
        checkpoint: bool = False,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.required(beta=beta, dt=dt)
        values = {"beta": beta, "dt": dt, "finish": finish}
        super().__init__(values, learn, None, checkpoint, device, dtype)
        self.steps, self.ndim = _checks.integer("steps", steps), ndim
        self.refine = _checks.integer("refine", refine, 0)
        self._set_grid(spacing, periodic, ndim)
        self.keep_samples, self.normalize = bool(keep_samples), bool(normalize)
        self.backend = _checks.choice("backend", backend, BACKENDS)

    def forward(
        self,
        values: Tensor,
        confidence: Tensor,
        guide: Tensor | None = None,
        *,
        beta: Value | None = None,
        dt: Value | None = None,
        finish: Value | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Fill in the missing values.

        Args:
            values: The samples, of shape `(N, C, *spatial)` or `(C, *spatial)`, with any range. In
                float32, gradients need magnitudes below about 10¹⁸.
            confidence: How much each sample counts, in a tensor like `values` with one channel. It
                is boolean, or floating and not negative; only its ratios matter. Where it is zero
                the value is ignored, even if it is NaN.
            guide: The image whose edges are followed, with any number of channels. Without one
                there are no edges. Where it is not finite, it counts as zero.
            beta: Replaces the layer's β for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *spatial)` and is not negative.
            dt: Replaces the layer's Δt for this call. It is a number, or a tensor that broadcasts
                to `(N, 1, *spatial)` and is not negative.
            finish: Replaces the layer's `finish` for this call. It is a number, or a tensor that
                broadcasts to `(N, 1, *spatial)` and is not negative.
            mask: A boolean tensor of shape `(N, 1, *spatial)` that is true where the image is.
                Nothing flows across its border. Samples outside it, even NaN, affect nothing and
                are returned unchanged.

        Returns:
            The dense map, shaped like `values`.
        """
        given = {"beta": beta, "dt": dt, "finish": finish, "mask": mask}
        if (node := recorded(self, values, confidence, guide, **given)) is not None:
            return node
        batch = self._batch(values, mask, "values")
        confidence = batch.weights("confidence", confidence)
        guide = None if guide is None else batch.image("guide", guide, channels="any")
        beta = batch.parameter("beta", self.beta if beta is None else beta, zero=True)
        dt = batch.parameter("dt", self.dt if dt is None else dt)
        finish = self.finish if finish is None else finish
        finish = None if finish is None else batch.parameter("finish", finish, zero=True)
        flags = self.keep_samples, self.normalize
        options = Options(self.steps, self.refine, *flags, self._call, self.backend)
        tensors = batch.u, confidence, guide, beta, dt, finish, self._grid(batch)
        return batch.restore(fused(propagate, *tensors, options, backend=self.backend))

    def extra_repr(self) -> str:
        return self._describe(
            list(self._initial), ["steps", *["refine"] * bool(self.refine), "keep_samples", "ndim"]
        )
