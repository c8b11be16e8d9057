"""Changing the basis of an image's channels."""

import torch
from torch import Tensor

from .._kernels.pytorch.memory import pooled
from .stages import per_channel


def inverse(matrix: Tensor) -> Tensor:
    """Gauss–Jordan elimination with no pivoting, which every exporter can write out.

    It works on MᵀM, whose pivots are positive.
    """
    work = (matrix[:, :, None] * matrix[:, None]).sum(0)
    work, rows = torch.cat([work, matrix.T], 1), torch.arange(len(matrix), device=matrix.device)
    for i in range(len(matrix)):
        row = work[i] / work[i, i]
        work = torch.where(rows[:, None] == i, row, work - work[:, i : i + 1] * row)
    return work[:, len(matrix) :]


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """A matrix product over the channels that autocast leaves in full precision."""
    first, *others = (per_channel(column, image) for column in matrix.unbind(1))
    planes = image.split(1, 1)
    result = pooled(torch.mul, first, planes[0])
    for column, plane in zip(others, planes[1:], strict=True):
        result = pooled(torch.addcmul, result, column, plane)
    return result
