"""`tb.denoise`."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._kernels.pytorch.modes import eagerly
from .denoising.options import TILE, Options
from .denoising.pipeline import denoise_all
from .images import AnyImage, ChannelAxis, Missing, unpack

Sigma = float | Sequence[float] | np.ndarray | Tensor


@eagerly
def denoise(
    image: AnyImage,
    sigma: Sigma | None = None,
    *,
    strength: float = 1.0,
    remove: str | Iterable[str] = (),
    ndim: int = 2,
    spacing: float | Sequence[float] | None = None,
    missing: Missing = None,
    channel_axis: ChannelAxis = "auto",
    model: nn.Module | None = None,
    data_range: float | None = None,
    tile: int | None = TILE,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> AnyImage:
    """Remove noise with a pretrained `BeltramiNet`.

    Returns the same kind of image with the same dtype, and no gradient. Channels that show one
    scene, as in RGB or a spectral cube, are filtered together, and others one by one. An alpha
    channel, a raw mosaic and repeated pixels are recognised.

    Args:
        image: A tensor (channels first), a NumPy array (channels last, or grey) or a PIL image,
            with any range of values. Further leading axes are a batch.
        sigma: None for noise of any kind and level, which is found from the image. Otherwise
            the deviation of white Gaussian noise in the units of the data: a number, one for
            each channel, or a map with the image's shape or its spatial shape.
        strength: Scales the noise that is assumed. Zero removes none.
        remove: Any of "hot_pixels" and "stripes", which are offsets of rows or columns. Both are
            kept by default, since stars and straight lines look like them.
        ndim: 3 if the last three spatial axes are a volume.
        spacing: The distances between a volume's samples. The thicker its slices, the more each
            is filtered by itself. By default that is judged from the data.
        missing: A value that marks no data, or a boolean mask. NaN and a `MaskedArray`'s mask
            always count as missing. Such samples come back as they were, and move no other.
        channel_axis: "auto", an axis, or None if there is none.
        model: Another model, such as one from `fit`. Only a `BeltramiNet` takes `sigma`; for
            others, `strength` scales the change that they make. A `Calibrated` gives its result in
            the units of its clean images, and in a wider type if the image's cannot hold those.
        data_range: The span from black to white. By default it is judged from the image. Blind
            networks do without.
        tile: The side of the pieces that a large image is cut into, or None for one piece. Those
            of a volume hold a few times as many samples.
        device: Where to compute; by default where the image is.
        progress: Show a progress bar once an image has taken a few seconds.
    """
    pixels = unpack(image, channel_axis, missing, ndim)
    options = Options.checked(
        pixels,
        strength=strength,
        remove=remove,
        spacing=spacing,
        model=model,
        data_range=data_range,
        tile=tile,
        device=device,
        progress=progress,
    )
    return denoise_all(pixels, sigma, options)[0]
