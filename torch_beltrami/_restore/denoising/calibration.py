"""Denoising with a `Calibrated` model, whose result is in other units than its input."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._models.calibrated import Calibrated, with_stored_calibration
from ..._models.net import BeltramiNet
from .. import alpha
from ..holes import put_back
from ..images import Pixels, narrow, widen
from ..units import conversion, nominal_range

_FEWEST_LEVELS = 32  # An integer type cannot hold a result that spans fewer.


def suited(model: nn.Module, values: Tensor, data_range: float | None) -> nn.Module:
    """With the calibration of its file, but without one that would only be a wrong range."""
    model = with_stored_calibration(model)
    if not isinstance(model, Calibrated) or not model.keeps_units:
        return model
    if data_range or isinstance(model.model, BeltramiNet):  # A network finds the range itself.
        return model.model
    usual = getattr(torch, model.trained_on or "", values.dtype)
    if usual == values.dtype:
        return model
    span = nominal_range(
        widen(values).nan_to_num(0, 0, 0) if values.is_floating_point() else values
    )
    factor = conversion(values.dtype, span, usual, model.input_scale.abs().max().item())
    units = [factor * model.input_offset, factor * model.input_scale] * 2
    return Calibrated(model.model, *units, ndim=model.ndim, channels=model.channels)


def run(pixels: Pixels, model: Calibrated, denoise: Callable[[Pixels], Tensor]) -> Any:
    """`denoise` gets the image in the model's units, and gives its result in those.

    A second or fourth channel that the model did not learn from is alpha, and stays as it is.
    """
    values, holes = widen(pixels.values), pixels.holes
    colours, known = values.shape[1], model.channels or len(model.input_scale)
    one_more = model.ndim == 2 and colours in (2, 4) and colours == known + 1
    has_alpha = one_more and (
        len(model.input_scale) > 1 or all(map(alpha.has_alpha, pixels.values))
    )
    if has_alpha:
        colours, hidden = known, values[:, known:] == 0
        hidden &= ~hidden.all()  # An alpha channel that is zero everywhere is unused.
        holes = hidden.expand_as(values) if holes is None else holes | hidden
        pixels = pixels._replace(holes=holes)
    inner = pixels._replace(
        values=model.to_model(values[:, :colours]),
        holes=None if holes is None else holes[:, :colours],
        rebuild=lambda x: x,
        marker=None,
    )
    result, dtype = model.from_model(denoise(inner)), _result_type(pixels.values.dtype, model)
    result = torch.cat([result, values[:, colours:]], 1) if has_alpha else result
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
