"""Denoising with a `Calibrated` model, whose result is in other units than its input."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._models.calibrated import Calibrated
from ..holes import put_back
from ..images import Pixels, narrow, widen

_FEWEST_LEVELS = 32  # An integer type cannot hold a result that spans fewer.


def run(pixels: Pixels, model: Calibrated, denoise: Callable[[Pixels], Tensor]) -> Any:
    """`denoise` gets the image in the model's units, and gives its result in those."""
    values = model.to_model(widen(pixels.values))
    inner = pixels._replace(values=values, rebuild=lambda x: x, marker=None)
    result, dtype = model.from_model(denoise(inner)), _result_type(pixels.values.dtype, model)
    out = narrow(result, dtype)
    if dtype == pixels.values.dtype:
        put_back(out, pixels.values, pixels.holes, pixels.marker)
        return pixels.rebuild(out)
    put_back(out, narrow(widen(pixels.values), dtype), pixels.holes)
    kind, out = pixels.rebuild(pixels.values), pixels.layout.restore(out).contiguous()
    if isinstance(kind, np.ma.MaskedArray):
        return np.ma.MaskedArray(out.cpu().numpy(), kind.mask)
    if not isinstance(kind, Tensor | np.ndarray):
        raise ValueError(f"the model's result needs {dtype}, so pass an array and not a PIL image")
    return out if isinstance(kind, Tensor) else out.cpu().numpy()


def _result_type(given: torch.dtype, model: Calibrated) -> torch.dtype:
    """The input's type, unless it cannot hold the clean images' values."""
    if given.is_floating_point:
        return given
    top, levels = (model.output_offset + model.output_scale).max(), model.output_scale.abs().min()
    if levels < _FEWEST_LEVELS:
        return torch.float32
    return next((x for x in (given, torch.uint16) if top <= torch.iinfo(x).max), torch.float32)
