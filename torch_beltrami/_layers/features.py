"""The layer that brings a backbone's features to the resolution of its picture."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._equations.upsampling import guides
from .._equations.upsampling.features import cell_values, window_weights
from .._equations.upsampling.windows import SIDE, blend
from .._grid import Periodic
from .._interop import fx_leaf, plain, recorded
from .._kernels import BACKENDS, fused
from .._kernels.pytorch.modes import in_onnx, without_guards
from .base import Device, UnrolledLayer, positive
from .upsampling_checks import warn_of_shapes

_FLOOR = 0.05  # The largest that keeps the scores on CamVid.


class Weights(NamedTuple):
    """What `FeatureUpsample.weights` finds for one batch of pictures."""

    windows: Tensor
    """(N, 25, H, W): for each pixel, the weights of the 5×5 cells around its own.

    Plane 5a + b is for the cell whose row is a and whose column is b, both modulo 5.
    """
    size: tuple[int, int]
    """The height and width of the maps that they enlarge."""


class FeatureUpsample(UnrolledLayer):
    """Enlarges a backbone's features to the size of its picture, with the picture's edges.

    The result is the steady state of a diffusion that stops at those edges, and is pulled weakly
    towards each cell's features. It needs no training, and the solve costs the same for any number
    of channels. Each pixel becomes a weighted sum of the 5×5 cells around it. The weights sum to
    one and do not depend on the features, so the layer commutes with a linear head.

    Args:
        beta: The larger β is, the fainter are the edges that stop the diffusion. It is relative to
            the picture's own contrast, so it suits any range and normalisation.
        lam: The strength of the pull towards the features, for cells of 16×16 pixels; it is scaled
            to other sizes. It is positive, and a smaller value gives smoother features.
        steps: The number of iterations. Gradients for the picture, β and λ are those of the
            converged solve, so they become more exact as it grows.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        learn: The names of the values that are trained, out of "beta" and "lam".
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
    """

    log_beta: Tensor
    ndim, spacing = 2, (1.0, 1.0)

    beta = positive("beta", "β.")
    lam = positive("lam", "λ.")

    def __init__(
        self,
        *,
        beta: float = 60.0,
        lam: float = 0.0045,
        steps: int = 14,
        periodic: Periodic = False,
        learn: Collection[str] = ("beta", "lam"),
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.required(beta=beta, lam=lam)
        super().__init__({"beta": beta, "lam": lam}, learn, None, False, device, dtype)
        self.steps = _checks.integer("steps", steps)
        self.periodic = _checks.periodic(periodic, 2)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        self.floor: Tensor  # Of the preconditioner. In a layer that was stored without it, it is 0.
        self.register_buffer("floor", self.log_beta.new_full((), _FLOOR))

    def _initial_tensors(self) -> dict[str, Tensor]:
        first = torch.tensor(_FLOOR, dtype=torch.float64, device="cpu")
        return super()._initial_tensors() | {"floor": first}

    def forward(self, features: Tensor, image: Tensor) -> Tensor:
        """Enlarge `features` to the size of `image`. Both may also be unbatched.

        Args:
            features: The map of shape `(N, C, h, w)`. It covers the same area as the picture, at
                any ratio of sizes. NaN is replaced by the mean of its neighbours, and an infinity
                by a value just beyond the map's largest magnitude.
            image: The picture, of shape `(N, 3, H, W)` or `(N, 1, H, W)`. It may have any range,
                may be normalised channel by channel, and may hold integers. Where it is not finite,
                it shows no edge.

        Returns:
            The map of shape `(N, C, H, W)`, in the type and memory format of `features`.
        """
        if (node := recorded(self, features, image)) is not None:
            return node
        for name, x in (("features", features), ("image", image)):
            if not isinstance(x, Tensor):
                raise TypeError(f"{name} must be a tensor, got {type(x).__name__}")
        if not 3 <= features.ndim == image.ndim <= 4 or features.shape[:-3] != image.shape[:-3]:
            raise ValueError(
                f"features and image must have the shapes (N, C, h, w) and (N, 1 or 3, H, W), got "
                f"{tuple(features.shape)} and {tuple(image.shape)}. From tokens (N, h·w, C) "
                "without a class token, use tokens.mT.unflatten(2, (h, w))"
            )
        if all(n > 0 for n in (*features.shape[-3:], *image.shape[-2:])):
            warn_of_shapes("features", features.shape[-3:], "guide image", image.shape[-3:])
        if features.dtype == torch.float64:
            image = image.double()
        return self._apply_to(features, self.weights(image, features.shape[-2:]), image)

    @fx_leaf
    def weights(self, image: Tensor, size: Sequence[int]) -> Weights:
        """Solve once for a picture, in order to enlarge several maps of one size.

        Args:
            image: The picture, as in `forward`.
            size: The `(h, w)` of the maps that will be enlarged.

        Returns:
            An object to pass to `apply_weights`.
        """
        if isinstance(image, Tensor) and not (image.is_floating_point() or image.is_complex()):
            image = image.float()
        batch = self._batch(image, None, "image")
        if not isinstance(size, Sequence) or len(size) != 2 or any(n < 1 for n in size):
            raise ValueError(f"size must be the features' height and width, got {size!r}")
        beta, lam = (self._schedule(batch, name, None, [0])[0] for name in ("beta", "lam"))
        cells = guides.at_most(size, batch.u.shape[2:])[0]
        with without_guards(batch.u):
            floor = self.floor.to(batch.u)
            given = batch.u, cells, beta, lam, floor, self.steps, self._grid(batch), self.backend
            windows = fused(window_weights, *given, backend=self.backend)
        return Weights(windows, (size[0], size[1]))

    @fx_leaf
    def apply_weights(self, features: Tensor, weights: Weights) -> Tensor:
        """Give what `forward` would, for the picture that `weights` came from.

        Args:
            features: The map, as in `forward`.
            weights: The result of `weights` for the same batch and size.

        Returns:
            The map of shape `(N, C, H, W)`, in the type and memory format of `features`.
        """
        return self._apply_to(features, weights, features)

    def _apply_to(self, features: Tensor, weights: Weights, kind: Tensor) -> Tensor:
        """The result is of the class of `kind`, and has its metadata."""
        batch = self._batch(features, None, "features")
        if not isinstance(weights, (tuple, list)) or len(weights) != 2:
            raise TypeError(f"weights must come from the method weights, got {type(weights)}")
        windows, size = plain(weights[0]), tuple(weights[1])
        if (*windows.shape[:2], *size) != (batch.u.shape[0], SIDE**2, *batch.u.shape[2:]):
            raise ValueError(
                f"the weights are for {windows.shape[0]} maps of size {size}, but features has "
                f"shape {tuple(features.shape)}"
            )
        batch.check_device("the image", windows)
        last = batch.batched and features.shape[1] > 1 and features.stride(1) == 1 and not in_onnx()
        with without_guards(windows):
            grid = self._grid(batch)
            values = fused(cell_values, batch.u, windows, grid, backend=self.backend)
            result = blend(
                values.to(features.dtype), windows.to(values.dtype), last, grid, self.backend
            )
            return batch.restore(result, kind)

    def extra_repr(self) -> str:
        return self._describe(["beta", "lam"], ["steps"])
