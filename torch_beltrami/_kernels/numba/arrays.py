"""Tensors as the arrays that kernels take."""

import numpy as np
import torch
from torch import Tensor

_HUGE_BYTES = 4 << 20


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def empty_like(tensor: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """A contiguous result. NumPy asks for huge pages, which makes first use several times faster."""
    result = tensor.new_empty(tensor.shape if shape is None else shape)
    if result.nbytes < _HUGE_BYTES:
        return result
    return torch.from_numpy(np.empty_like(result.numpy()))
