"""How arrays and PIL images usually hold their channels."""

import numpy as np
from PIL import Image

ChannelAxis = int | str | None

_FEW_CHANNELS = 4


def find_channel_axis(
    shape: tuple[int, ...], channel_axis: ChannelAxis, usual: int, ndim: int = 2
) -> int | None:
    """The `usual` axis is taken unless the shape casts doubt on it."""
    least, more = ("two", "three") if ndim == 2 else ("three", "four")
    if len(shape) < ndim or 0 in shape:
        raise ValueError(
            f"image must have {least} or more axes and not be empty, got shape {shape}"
        )
    if channel_axis is None or (channel_axis == "auto" and len(shape) == ndim):
        return None
    if channel_axis == "auto":
        others = [shape[axis] for axis in range(-ndim - 1, 0) if axis != usual]
        if shape[usual] <= _FEW_CHANNELS or shape[usual] < min(others):
            return usual
        raise ValueError(
            f"the channel axis of shape {shape} is ambiguous; pass "
            f"channel_axis={len(shape) - ndim - 1} for channels first, channel_axis=-1 for "
            "channels last, or channel_axis=None for a stack of grey images"
        )
    known = isinstance(channel_axis, int | np.integer) and -len(shape) <= channel_axis < len(shape)
    if not known or len(shape) == ndim:
        raise ValueError(
            f"channel_axis must be 'auto', None, or an axis of an image with {more} or more, "
            f"got {channel_axis!r} for shape {shape}"
        )
    return int(channel_axis)


def transparent(alpha: np.ndarray) -> np.ndarray:
    """From (H, W, A) to (H, W, 1): where the colour is never seen, and so means nothing.

    An alpha channel that is zero everywhere is taken as unused.
    """
    hidden = (alpha[..., :1] == 0).any(-1, keepdims=True)
    return hidden & ~hidden.all()


def with_continuous_tones(image: Image.Image) -> Image.Image:
    """Palettes, colour keys, single bits and hue angles cannot be filtered as they are."""
    keyed = "transparency" in image.info
    if image.mode in ("1", "L"):
        return image.convert("LA" if keyed else "L")
    if image.mode in ("P", "PA", "RGB", "HSV"):
        result = image.convert("RGBA" if image.has_transparency_data else "RGB")
        result.info.pop("transparency", None)
        return result
    return image
