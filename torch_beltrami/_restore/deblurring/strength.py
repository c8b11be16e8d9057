"""How strong the prior has to be, if the caller gives no σ."""

import torch
from torch import Tensor

from ..noise import maps, patches
from ..tiling import part
from ..units import Units
from . import model_error, suspicions


def deviation(
    image: Tensor,
    kernel: Tensor,
    holes: Tensor | None,
    unknown: Tensor | None,
    units: Units,
    device: torch.device,
) -> float:
    """That of the noise in (C, *spatial), or what the error of the model calls for if that is more.

    The `unknown` samples are the `holes`, and the others that the data term leaves out.
    """
    noise, scale = patches.estimate_around(image, holes), float(units.scale)
    pieces = []
    for region in model_error.parts(image.shape[1:], kernel):
        x = units.apply(part(image, region), kernel)[0]
        missing = (
            torch.zeros_like(x, dtype=torch.bool) if unknown is None else part(unknown, region)
        )
        pieces.append((x, ~missing.cpu()))
    error = model_error.measure(pieces, kernel)
    caution = suspicions.too_wide(pieces, kernel, noise / scale)
    sigma = model_error.allowance(caution * scale * error.deviation, noise)
    if not error.even or holes is not None:
        return sigma
    # A camera's noise is coarse. Then the one estimate is too low, and the network's too high.
    return max(sigma, sigma**0.5 * maps.for_white_filter(image, noise, units, device) ** 0.5)
