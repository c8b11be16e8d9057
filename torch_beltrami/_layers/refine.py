"""The layer that snaps a segmentation to the edges of its picture."""

from collections.abc import Collection

import torch
from torch import Tensor

from .. import _checks
from .._equations.refinement.segmentation import Values, refine
from .._grid import Periodic, Spacing
from .._interop import fx_leaf, like_input, plain, recorded
from .._kernels import BACKENDS, fused
from .._kernels.pytorch.modes import without_guards
from .base import Device, UnrolledLayer, checkpointed, positive


class Refine(UnrolledLayer):
    """Moves the borders of a segmentation to the edges of its picture, as a dense CRF does.

    The logits are diffused along the picture and sharpened. Each pixel is then drawn towards the
    classes that have its colour, and towards those of the region around it. There are no trained
    weights. The layer can remove thin or small objects that have little contrast.

    Args:
        radius: By about how many pixels the borders may be off. With a `spacing`, it counts the
            finest samples. None is a fiftieth of the geometric mean of the image's sides.
        beta: The larger β is, the fainter are the edges that stop the diffusion. It is relative to
            the picture's own contrast, so it suits any range and normalisation.
        smoothness: The weight of the region's vote, relative to that of the given logits.
        color: The weight of the vote by colour, or None for no such vote.
        ndim: The number of spatial axes: 1, 2 or 3.
        spacing: The distance between samples along each axis, in the order of the tensor's axes, or
            one number for all. The default is 1. An `nn.Parameter` is learned, without the fused
            kernels.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        learn: The names of the values that are trained, out of "radius", "beta", "smoothness" and
            "color". A value that is None is not trained.
        backend: "auto" uses Numba on the CPU, Triton on a GPU, and otherwise plain PyTorch.
            "numba", "triton" and "torch" each force one of them.
        device: The device of the parameters.
        dtype: The floating-point type of the parameters.
    """

    radius = positive("radius", "The radius, or None if it follows the size of the image.")
    beta = positive("beta", "β.")
    smoothness = positive("smoothness", "The weight of the region's vote.")
    color = positive("color", "The weight of the vote by colour, or None.")

    def __init__(
        self,
        radius: float | None = None,
        *,
        beta: float = 45.0,
        smoothness: float = 8.0,
        color: float | None = 3.0,
        ndim: int = 2,
        spacing: float | Spacing | None = None,
        periodic: Periodic = False,
        learn: Collection[str] = Values._fields,
        backend: str = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.required(beta=beta, smoothness=smoothness)
        values = {"radius": radius, "beta": beta, "smoothness": smoothness, "color": color}
        super().__init__(values, learn, None, False, device, dtype)
        self.ndim = ndim
        self._set_grid(spacing, periodic, ndim)
        self.backend = _checks.choice("backend", backend, BACKENDS)

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        """Refine logits. Both tensors may also be unbatched.

        Args:
            logits: The scores of K classes, of shape `(N, K, *spatial)` and of any scale. K = 1 is
                one logit for two classes. For probabilities, pass their logarithms. −∞ and NaN
                count as very low logits.
            image: The picture, of shape `(N, C, *spatial)`, with any channels. It may have any
                range, may be normalised channel by channel, and may hold integers. Where it is not
                finite, it shows no edge.

        Returns:
            Finite logits of the same shape and type, and of about the same scale.
        """
        if (node := recorded(self, logits, image)) is not None:
            return node
        if isinstance(logits, Tensor) and not logits.is_floating_point():
            raise TypeError(f"logits must be floating, got {logits.dtype}; use the method labels")
        batch = self._batch(logits, None, "logits")
        if isinstance(image, Tensor) and not (image.is_floating_point() or image.is_complex()):
            image = image.to(batch.dtype)
        guide = batch.image("image", image, channels="any")
        values = Values._make(
            self._schedule(batch, name, None, [0])[0] if name in self._initial else None
            for name in Values._fields
        )
        with without_guards(batch.u):
            given = batch.u, guide, values, self._grid(batch), self.backend, checkpointed
            return batch.restore(fused(refine, *given, backend=self.backend))

    @fx_leaf
    @torch.no_grad()
    def labels(self, labels: Tensor, image: Tensor) -> Tensor:
        """Refine a mask or a label map. It reads which labels there are, and so waits for a GPU.

        Args:
            labels: Booleans or integers, of shape `(N, *spatial)` or `(*spatial)`. The values need
                not be consecutive. Each is a class, including any that means "unlabelled".
            image: The picture, as in `forward`.

        Returns:
            Labels of the same shape and type. Each image has only values that it had before.
        """
        for name, x in (("labels", labels), ("image", image)):
            if not isinstance(x, Tensor):
                raise TypeError(f"{name} must be a tensor, got {type(x).__name__}")
        if labels.is_floating_point() or labels.is_complex():
            raise TypeError(
                f"labels must hold booleans or integers, got {labels.dtype}; for logits, call the "
                "layer itself"
            )
        batched = image.ndim - self.ndim - 1
        if (
            batched not in (0, 1)
            or labels.shape != image.shape[:batched] + image.shape[batched + 1 :]
        ):
            axes = ", ".join("DHW"[-self.ndim :])
            raise ValueError(
                f"labels and image must have the shapes (N, {axes}) and (N, C, {axes}), or those "
                f"without N, got {tuple(labels.shape)} and {tuple(image.shape)}"
            )
        if batched:
            parts = [plain(self.labels(*x)) for x in zip(plain(labels), plain(image), strict=True)]
            return like_input(torch.stack(parts), labels) if parts else labels.clone()
        given = plain(labels).long()
        present = given.unique()
        logits = (given == present.view(-1, *[1] * self.ndim)).to(torch.float32)
        winners = self(logits, plain(image)).max(0).indices
        return like_input(present[winners].to(labels.dtype), labels)

    def extra_repr(self) -> str:
        return self._describe(list(self._initial), ["ndim"])
