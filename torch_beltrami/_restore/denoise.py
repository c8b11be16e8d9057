"""`tb.denoise`."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._grid import Periodic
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
    periodic: Periodic = False,
    missing: Missing = None,
    channel_axis: ChannelAxis = "auto",
    model: nn.Module | None = None,
    data_range: float | None = None,
    tile: int | None = TILE,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> AnyImage:
    """Remove noise from an image or a volume with a pretrained `BeltramiNet`.

    Channels that show one scene, as in RGB or a spectral cube, are filtered together, and others
    one by one. An alpha channel, a raw Bayer mosaic and repeated pixels are recognised. Infinite
    values are refused unless `missing` declares them.

    Args:
        image: A tensor with its channels first, a NumPy array that is grey or has its channels
            last, or a PIL image. It may have any range of values. Further leading axes are a batch.
        sigma: With None, the level and the kind of the noise are estimated. Otherwise this is the
            standard deviation of white Gaussian noise, in the units of the data. It may be a
            number, one number for each channel, or a map with the image's shape or its spatial
            shape.
        strength: A factor on the noise that is assumed. Below 1 keeps more grain, and zero removes
            none.
        remove: Any of "hot_pixels"; "stripes", which are offsets of rows or columns; and "smear",
            which is noise that is smeared along them. They are kept by default, since stars, lines
            and fibres look like them. Only in colour is a smear removed unasked.
        ndim: 2 for images, or 3 if the last three spatial axes form a volume.
        spacing: The distances between a volume's samples. The thicker its slices are, the more each
            is filtered by itself. By default that is judged from the data.
        periodic: Whether the axes wrap around: one flag for all, or one for each in the order of
            the tensor's axes. `(False, True)` joins the left edge of a panorama to its right.
        missing: A value that marks missing samples, or a boolean mask of them. NaN and the mask of
            a `MaskedArray` always count as missing. Such samples are returned unchanged, and affect
            no others.
        channel_axis: The axis of the channels, None if there is none, or "auto". That takes the
            usual axis, and raises an error if the shape makes it doubtful.
        model: A model to use in place of the pretrained ones, such as one from `fit`. Only a
            `BeltramiNet` takes `sigma`; for others, `strength` scales the change that they make. A
            `Calibrated` gives its result in the units of its clean images, and in a wider type if
            the image's type cannot hold those.
        data_range: The difference between white and black. By default it is judged from the image.
            Blind networks do not need it.
        tile: The side of the tiles that a large image is cut into, at least 16, or None for one
            piece. The tiles of a volume hold a few times as many samples.
        device: The device to compute on. The default is the image's own.
        progress: Whether to show a progress bar in a terminal, once an image has taken a few
            seconds.

    Returns:
        The same kind of image, with the same shape and type, and without a gradient. Integers are
        rounded and clipped, and a palette image comes back as RGB.
    """
    pixels = unpack(image, channel_axis, missing, ndim)
    options = Options.checked(
        pixels,
        strength=strength,
        remove=remove,
        spacing=spacing,
        periodic=periodic,
        model=model,
        data_range=data_range,
        tile=tile,
        device=device,
        progress=progress,
    )
    return denoise_all(pixels, sigma, options)[0]
