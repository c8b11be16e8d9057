"""How large the differences between neighbours are in a guide, so that β can suit any scale."""

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels.formulas import contrast as formula
from .._kernels.layout import HALVES
from .._kernels.pytorch.declaration import Guide, Plane
from .._kernels.pytorch.fused import fused_by
from .._kernels.settings import TINY
from .conduction import face_weights

PHOTOGRAPH = 0.043
"""The mean difference between neighbours in RGB photographs in [0, 1], as a norm over channels."""

_FLAT = 1e-15  # Below this, the square of the gain would overflow float32.


def _norms(z: Tensor, grid: Grid) -> dict[int, Tensor]:
    """‖δz‖ at unit spacing, on the faces of each axis."""
    slopes = {q: grid.unit(grid.mask).difference(z, q) for q in grid.axes}
    return {q: (x.square().sum(1, keepdim=True) + TINY).sqrt() for q, x in slopes.items()}


@fused_by(formula.norms, flops=3)
def difference_norms(z: Guide, grid: Grid, backend: str) -> Plane:
    """For each sample, the sum of ‖δz‖ over its next face along each axis."""
    norms = [grid.sides(x, q)[1] for q, x in _norms(z, grid).items()]
    return sum(norms[1:], norms[0])


@fused_by(formula.nearby, flops=8)
def local_contrast(z: Guide, grid: Grid, backend: str, reach: int) -> Plane:
    """For each sample, the mean of ‖δz‖ over the faces of the samples within that reach."""

    def around(faces: dict[int, Tensor]) -> Tensor:
        parts = [grid.sample_mean(x, q) for q, x in faces.items()]
        for q in grid.axes:
            parts = grid.around(sum(parts[1:], parts[0]), q, reach, 0)
        return sum(parts[1:], parts[0])

    norms = _norms(z, grid)
    count = around({q: grid.closed(torch.ones_like(x), q) for q, x in norms.items()})
    return around(norms) / count.clamp(min=0.25)


def without_holes(z: Tensor, grid: Grid) -> tuple[Tensor, Grid]:
    """`z` with zeros at the samples that are not finite, and a unit grid without those samples."""
    finite = z.isfinite().all(1, keepdim=True)
    return z.where(finite, 0), grid.unit(
        finite.to(z.dtype) if grid.mask is None else finite * grid.mask
    )


def gain(z: Tensor, grid: Grid, backend: str) -> Tensor:
    """For each image, the factor that gives `z` the mean difference of a photograph; 1 if flat."""
    grid, axes = grid.unit(grid.mask), tuple(range(2, z.ndim))
    dtype = torch.float32 if z.dtype in HALVES else None
    total = difference_norms(z, grid, backend, dtype=dtype).sum(axes, keepdim=True)
    if grid.mask is None:
        faces = torch.ones_like(total) * sum(grid.faces(z.shape[2:], q) for q in grid.axes)
    else:  # Where the guide is flat, the weight of a face is one if it is open.
        flat = torch.zeros_like(grid.mask)
        opens = [face_weights(flat, None, flat, grid, backend, q, 0.0) for q in grid.axes]
        faces = sum(opens[1:], opens[0]).sum(axes, keepdim=True)
    mean = total / faces.clamp(min=1)
    return PHOTOGRAPH / torch.where(mean > _FLAT, mean, PHOTOGRAPH)
