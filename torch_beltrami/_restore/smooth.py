"""Running a layer whose parameters are meant for [0, 1] on data of any range."""

from typing import Any

import torch
from torch import Tensor, nn

from .classes import warn_of_new_classes
from .holes import for_each
from .images import Pixels, widen
from .summary import Summary
from .tiling import Tiling, filter_tiles
from .units import Units


def smooth(pixels: Pixels, layer: nn.Module, data_range: float | None, device: torch.device) -> Any:
    def run(_: int, image: Tensor, out: Tensor, holes: Tensor | None) -> None:
        like = widen(image.new_empty(0))
        like = (like.float() if device.type == "mps" else like).to(device)
        units = Units.for_layer(image, data_range)
        filter_tiles(lambda x, _: layer(x), image, out, units, Tiling(None, like))
        warn_of_new_classes(image, out, Summary.of(image))

    return for_each(pixels, run)
