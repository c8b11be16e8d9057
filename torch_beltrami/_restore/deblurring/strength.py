"""How strong the prior has to be, and whether the kernel suits the image."""

import torch
from torch import Tensor

from ..noise import maps, patches
from ..tiling import part
from ..units import Units
from . import diagnostics, model_error


def deviation(
    image: Tensor,
    kernel: Tensor,
    holes: Tensor | None,
    unknown: Tensor | None,
    given: float | None,
    units: Units,
    device: torch.device,
) -> float:
    """That of the noise in (C, *spatial), or what the error of the model calls for if that is more.

    A `given` one is kept, and only the kernel is checked against the image.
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
    intact = patches.is_intact(pieces[0][0])
    steepness = diagnostics.steepness(pieces, kernel, noise / scale)
    if intact and given is not None:  # Neither the result nor the check needs the model's error.
        diagnostics.check_width(pieces, kernel, steepness, noise / scale)
        return given
    error = model_error.measure(pieces, kernel)
    sigma = model_error.allowance(diagnostics.caution(steepness) * scale * error.deviation, noise)
    if error.even and holes is None:
        # A camera's noise is coarse. Then the one estimate is too low, and the network's too high.
        sigma = max(sigma, sigma**0.5 * maps.for_white_filter(image, noise, units, device) ** 0.5)
    # In an image that was compressed or filtered, the traces of that are no detail either.
    floor = noise if intact else sigma
    diagnostics.check_width(pieces, kernel, steepness, floor / scale)
    return sigma if given is None else given
