"""`tb.denoise`."""

import copy
from functools import cache, partial
from itertools import chain

import torch
from torch import Tensor, nn

from .. import _checks
from .._models.net import MAX_SIGMA, BeltramiNet
from . import noise
from .images import AnyImage, ChannelAxis, nominal_range, signal_range, unpack
from .tiling import filter_tiles


def denoise(
    image: AnyImage,
    sigma: float | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    model: nn.Module | None = None,
    data_range: float | None = None,
    tile: int | None = 640,
    device: torch.device | str | None = None,
) -> AnyImage:
    """Remove white Gaussian noise with a pretrained `BeltramiNet`.

    Returns the same kind of image with the same dtype, and no gradient. Three channels are
    taken as RGB; any other number are filtered one by one.

    Args:
        image: A tensor (channels first), a NumPy array (channels last, or grey) or a PIL image,
            with any range of values. Further leading axes are a batch.
        sigma: The deviation of the noise in the units of the data, or None to estimate it.
        channel_axis: "auto", an axis, or None if there is none.
        model: Another model, such as one from `fit`. Only a `BeltramiNet` takes `sigma`.
        data_range: The span from black to white. By default it is judged from the image.
        tile: The side of the pieces that a large image is cut into, or None for one piece.
        device: Where to compute; by default where the image is.
    """
    sigma = None if sigma is None else _checks.number("sigma", sigma, zero=True)
    data_range = None if data_range is None else _checks.number("data_range", data_range)
    tile = None if tile is None else _checks.integer("tile", tile, 16)
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, such as one from tb.load, got {model!r}")
    values, rebuild = unpack(image, channel_axis)
    place = values.device if device is None else torch.device(device)
    out = torch.empty_like(values)
    model = None if model is None else copy.deepcopy(model).to(place).eval()
    for source, result in zip(values, out, strict=True):
        if model is None or isinstance(model, BeltramiNet):
            _steer(model, source, result, sigma, data_range, tile, place)
        else:
            units = (0.0, nominal_range(source, data_range))
            filter_tiles(model, source, result, units, tile, _like(model, place))
    return rebuild(out)


def _like(model: nn.Module, device: torch.device) -> Tensor:
    wide = any(x.dtype == torch.float64 for x in chain(model.parameters(), model.buffers()))
    return torch.empty(0, dtype=torch.float64 if wide else torch.float32, device=device)


@cache
def _pretrained(name: str, device: torch.device) -> BeltramiNet:
    return BeltramiNet.pretrained(name).to(device)


def _steer(
    net: BeltramiNet | None,
    image: Tensor,
    out: Tensor,
    sigma: float | None,
    data_range: float | None,
    tile: int | None,
    device: torch.device,
) -> None:
    # Grey stored as RGB has the same noise in every channel, which the colour model cannot know.
    grey = len(image) > 1 and all(torch.equal(image[0], channel) for channel in image[1:])
    if net is None:
        net = _pretrained("color" if len(image) == 3 and not grey else "gray", device)
    if net.channels == 1 and len(image) > 1:
        for c in range(1 if grey else len(image)):
            result = out if grey else out[c : c + 1]
            _steer(net, image[c : c + 1], result, sigma, data_range, tile, device)
        return
    sigma = noise.estimate(image) if sigma is None else sigma
    if sigma == 0:
        out.copy_(image)
        return
    low, high = signal_range(image)
    scale = max(data_range or high - low, sigma / MAX_SIGMA)
    function = partial(net, sigma=sigma / scale)
    filter_tiles(function, image, out, (low, scale), tile, _like(net, device))
