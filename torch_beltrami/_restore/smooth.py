"""Running a layer whose parameters are meant for [0, 1] on data of any range."""

from typing import Any

import torch
from torch import Tensor, nn

from .holes import for_each
from .images import Pixels, widen
from .ranges import Summary, nominal_range
from .tiling import Tiling, Units, filter_tiles


def _units(image: Tensor, data_range: float | None) -> Units:
    """The range that the type suggests, unless the data fill too little of it."""
    nominal = nominal_range(image, data_range)
    low, high = Summary.of(image).quantiles(0.001, 0.999)
    # Integers show their depth by their largest value; floats in [0, 1] may be a dull picture.
    little = nominal / (12 if image.is_floating_point() else 4)
    if data_range is None and image.dtype != torch.uint8 and 0 < high - low < little:
        return Units(low, high - low)
    return Units(low if abs(low) > 4 * nominal else 0.0, nominal)


def smooth(pixels: Pixels, layer: nn.Module, data_range: float | None, device: torch.device) -> Any:
    def run(_: int, image: Tensor, out: Tensor, holes: Tensor | None) -> None:
        like = widen(image.new_empty(0))
        like = (like.float() if device.type == "mps" else like).to(device)
        filter_tiles(
            lambda x, _: layer(x), image, out, _units(image, data_range), Tiling(None, like)
        )

    return for_each(pixels, run)
