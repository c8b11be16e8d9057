"""Tensors as the arrays that kernels take."""

import math

import numpy as np
import torch
from torch import Tensor

_HUGE_BYTES = 4 << 20


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def empty_like(tensor: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """A contiguous result. NumPy asks for huge pages, which are faster to fill for a first time."""
    shape = tuple(tensor.shape) if shape is None else shape
    if math.prod(shape) * tensor.itemsize < _HUGE_BYTES:
        return tensor.new_empty(shape)
    return torch.from_numpy(np.empty(shape, f"f{tensor.itemsize}"))
