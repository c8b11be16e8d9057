"""`tb.estimate_noise`."""

import numpy as np
import torch
from torch import Tensor

from ..defects import cover, find_flat
from ..denoising import correlated
from ..denoising.encodings import Mosaic, decode_all
from ..holes import decoded, fill
from ..images import AnyImage, ChannelAxis, Missing, unpack, widen
from .maps import deviations, overall


def estimate_noise(
    image: AnyImage,
    *,
    channel_axis: ChannelAxis = "auto",
    missing: Missing = None,
    ndim: int = 2,
    device: torch.device | str | None = None,
) -> Tensor | np.ndarray:
    """Estimate the standard deviation of the noise in each channel.

    The noise may be of any kind that `denoise` removes unasked. Where its level varies, the result
    is about its root mean square. Flat padding and transparent pixels are left out.

    Args:
        image: A tensor with its channels first, a NumPy array that is grey or has its channels
            last, or a PIL image. It may have any range of values. Further leading axes are a batch.
        channel_axis: The axis of the channels, None if there is none, or "auto". That takes the
            usual axis, and raises an error if the shape makes it doubtful.
        missing: A value that marks missing samples, or a boolean mask of them. They are left out,
            as are NaN and the masked samples of a `MaskedArray`.
        ndim: 2 for images, or 3 if the last three spatial axes form a volume.
        device: The device to compute on. The default is the image's own.

    Returns:
        The deviations in the units of the data, of shape `(*batch, C)`. They are a tensor if the
        image is one, and otherwise an array.
    """
    pixels = unpack(image, channel_axis, missing, ndim)
    values, layout = pixels.values, pixels.layout
    place = values.device if device is None else torch.device(device)
    levels = torch.zeros(values.shape[:2], dtype=torch.float64, device="cpu")
    for i in range(len(values)):
        source = decoded(pixels, i)[0]
        encodings, source = decode_all(source) if ndim == 2 else ((), source)
        if any(isinstance(x, Mosaic) for x in encodings):
            found = overall(deviations(cover(source).image, place))[None]
        else:
            found = _of_any_kind(source, place)
        levels[i, : len(found)] = found
    levels = levels.view(*layout.batch, -1)
    if not isinstance(image, Tensor):
        return levels.numpy()
    return levels.to(widen(values.new_empty(0)).dtype).to(image.device)


def _of_any_kind(image: Tensor, device: torch.device) -> Tensor:
    smear, shared, _ = correlated.find(image, device)
    image = smear.polyphase_split(image) if smear else image
    if shared is not None:
        image = fill(image, find_flat(image)[None])
        return shared.deviations(image, shared.survey(image, device).level)
    return deviations(cover(image).image, device)
