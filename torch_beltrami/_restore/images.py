"""Any kind of image as an (N, C, H, W) tensor of its own dtype, and the way back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._files.conventions import ChannelAxis, find_channel_axis, with_continuous_tones

AnyImage = TypeVar("AnyImage", Tensor, np.ndarray, Image.Image)


class Pixels(NamedTuple):
    values: Tensor
    """(N, C, H, W). May share memory with the caller's image, so never write to it."""
    rebuild: Callable[[Tensor], Any]
    """Turns a tensor like `values` into an image like the caller's."""
    batch: tuple[int, ...]
    """The axes that N stands for."""


def unpack(image: AnyImage, channel_axis: ChannelAxis) -> Pixels:
    if isinstance(image, Image.Image):
        return _unpack_pil(image)
    if isinstance(image, np.ndarray):
        return _unpack_array(image, channel_axis)
    if not isinstance(image, Tensor):
        raise TypeError(
            f"image must be a tensor, a NumPy array or a PIL image, got {type(image).__name__}"
        )
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"image must hold integers or real numbers, got {image.dtype}")
    return _unpack_tensor(image.detach(), channel_axis, usual=-3)


def _unpack_tensor(x: Tensor, channel_axis: ChannelAxis, usual: int) -> Pixels:
    axis = find_channel_axis(tuple(x.shape), channel_axis, usual)
    if x.is_floating_point():
        _check_values(x)
    arranged = x.unsqueeze(-3) if axis is None else x.movedim(axis, -3)

    def rebuild(result: Tensor) -> Tensor:
        result = result.reshape(arranged.shape)
        return (result.squeeze(-3) if axis is None else result.movedim(-3, axis)).contiguous()

    return Pixels(arranged.reshape(-1, *arranged.shape[-3:]), rebuild, arranged.shape[:-3])


def _check_values(x: Tensor) -> None:
    limit = 1e300 if x.dtype == torch.float64 else 1e34  # Sums and differences need some room.
    if all(abs(bound.item()) <= limit for bound in torch.aminmax(x)):
        return
    first = int((~(widen(x).abs() <= limit)).flatten().byte().argmax())
    position = tuple(int(i) for i in np.unravel_index(first, x.shape))
    allowed = f"within ±{limit:g}" if x[position].isfinite() else "finite"
    raise ValueError(
        f"image must be {allowed}, got {x[position].item()} at position {position}; "
        "fill in missing values first"
    )


def _unpack_array(array: np.ndarray, channel_axis: ChannelAxis) -> Pixels:
    if array.dtype.kind not in "uif":
        raise TypeError(f"image must hold integers or real numbers, got {array.dtype}")
    native = np.dtype(f"{array.dtype.kind}{min(array.dtype.itemsize, 8)}")
    tensor = torch.from_numpy(np.require(array, native, ["C", "A", "W", "E"]))
    values, rebuild, batch = _unpack_tensor(tensor, channel_axis, usual=-1)
    return Pixels(values, lambda x: rebuild(x).cpu().numpy().astype(array.dtype, copy=False), batch)


def _unpack_pil(original: Image.Image) -> Pixels:
    image = with_continuous_tones(original)
    array = np.atleast_3d(np.array(image))
    colours = array.shape[2] - (image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX"))
    values, rebuild, _ = _unpack_array(array[..., :colours], -1)

    def rebuild_image(result: Tensor) -> Image.Image:
        merged = np.concatenate([rebuild(result), array[..., colours:]], 2, dtype=array.dtype)
        new = Image.frombytes(image.mode, image.size, merged.tobytes())
        new.info.update(image.info)
        return new.convert("HSV") if original.mode == "HSV" else new

    return Pixels(values, rebuild_image, ())


def widen(x: Tensor) -> Tensor:
    """A floating tensor that holds the values of `x` without loss."""
    wide = x.element_size() > (4 if x.is_floating_point() else 2)
    return x.to(torch.float64 if wide else torch.float32)


def narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Back to `dtype`: rounded and clipped, never wrapped."""
    if dtype.is_floating_point:
        return x.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    least, most = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    top = most if float(most) == most else math.nextafter(most, 0)
    return x.round().clamp(float(least), float(top)).to(dtype)
