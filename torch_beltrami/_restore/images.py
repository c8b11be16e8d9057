"""Any kind of image as an (N, C, *spatial) tensor of its own dtype, and the way back."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._files.conventions import ChannelAxis, find_channel_axis, transparent, with_continuous_tones
from .._interop import like_input, plain

AnyImage = TypeVar("AnyImage", Tensor, np.ndarray, Image.Image)
Missing = float | np.ndarray | Tensor | None


class Layout(NamedTuple):
    """How the caller's axes become (N, C, *spatial)."""

    shape: tuple[int, ...]
    channel_axis: int | None
    ndim: int

    def _moved(self, x: Tensor) -> Tensor:
        place = -self.ndim - 1
        return (
            x.unsqueeze(place) if self.channel_axis is None else x.movedim(self.channel_axis, place)
        )

    @property
    def _arranged(self) -> tuple[int, ...]:
        return tuple(self._moved(torch.empty(self.shape, device="meta")).shape)

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes that N stands for."""
        return self._arranged[: -self.ndim - 1]

    def arrange(self, x: Tensor) -> Tensor:
        return self._moved(x).reshape(-1, *self._arranged[-self.ndim - 1 :])

    def restore(self, x: Tensor) -> Tensor:
        x, place = x.reshape(self._arranged), -self.ndim - 1
        return (
            x.squeeze(place) if self.channel_axis is None else x.movedim(place, self.channel_axis)
        )

    def arrange_map(self, x: Tensor) -> Tensor | None:
        """What has the image's shape or its spatial one, with ones for absent axes; else None."""
        shape, size = tuple(x.shape), self._arranged[-self.ndim :]
        if shape == self.shape:
            return self.arrange(x)
        grey = (size, (*self.batch, *size), (*self.batch, 1, *size), (*self.batch, *size, 1))
        return x.reshape(-1, 1, *size) if shape in grey else None

    def describe_maps(self) -> str:
        return " or ".join(map(str, dict.fromkeys([self._arranged[-self.ndim :], self.shape])))


class Pixels(NamedTuple):
    values: Tensor
    """(N, C, *spatial). May share memory with the caller's image, so never write to it."""
    rebuild: Callable[[Tensor], Any]
    """Turns a tensor like `values` into an image like the caller's."""
    layout: Layout
    holes: Tensor | None
    """Like `values`: true where a sample is missing."""
    marker: float | None
    """The value that marks missing samples."""


def unpack(
    image: AnyImage, channel_axis: ChannelAxis, missing: Missing = None, ndim: int = 2
) -> Pixels:
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 or 3, got {ndim!r}")
    masked, usual = None, -1
    rebuild: Callable[[Tensor], Any]
    if isinstance(image, Image.Image):
        (tensor, rebuild, masked), channel_axis = _from_pil(image), -1
    elif isinstance(image, np.ndarray):
        tensor, rebuild = _from_array(image)
        masked = (
            torch.from_numpy(np.ma.getmaskarray(image).copy()) if np.ma.is_masked(image) else None
        )
    elif isinstance(image, Tensor):
        if image.dtype == torch.bool or image.is_complex():
            raise _not_real(image.dtype)
        tensor, usual = plain(image).detach(), -ndim - 1
        rebuild = partial(like_input, given=image)
    else:
        raise TypeError(
            f"image must be a tensor, a NumPy array or a PIL image, got {type(image).__name__}"
        )
    shape = tuple(tensor.shape)
    layout = Layout(shape, find_channel_axis(shape, channel_axis, usual, ndim), ndim)
    values, marker = layout.arrange(tensor), _marker(missing, tensor.dtype)
    masks = [] if masked is None else [layout.arrange(masked)]
    if (
        marker is not None
        and values.is_floating_point()
        and _limit(values) < abs(marker) < math.inf
    ):
        # Such a marker is meant as the largest float, which files and people round in many ways.
        masks.append(values * math.copysign(1, marker) > _limit(values))
    elif marker is not None:
        masks.append(values == marker)
    elif missing is not None and not isinstance(missing, numbers.Real):
        masks.append(_mask(missing, layout).to(values.device).expand_as(values))
    if values.is_floating_point() and not _within_limits(values):
        masks.append(values.isnan())
    holes = torch.stack(masks).any(0) if masks else None
    if holes is not None and values.is_floating_point():
        _check_values(layout.restore(values.masked_fill(holes, 0)))
    holes = holes if holes is not None and holes.any() else None
    return Pixels(values, lambda x: rebuild(layout.restore(x).contiguous()), layout, holes, marker)


def _not_real(dtype: object) -> TypeError:
    advice = "; filter the real and imaginary parts as two channels" * ("complex" in str(dtype))
    return TypeError(f"image must hold integers or real numbers, got {dtype}{advice}")


def _marker(missing: Missing, dtype: torch.dtype) -> float | None:
    """A number as `dtype` stores it, or None if no sample can equal it."""
    if isinstance(missing, bool):
        raise TypeError(f"missing must be a number or a boolean mask, got {missing!r}")
    if not isinstance(missing, numbers.Real) or missing != missing:
        return None
    if dtype.is_floating_point:
        # Files write the largest float with a few digits, which may round just beyond it.
        largest, value = torch.finfo(dtype).max, float(missing)
        value = math.copysign(largest, value) if abs(abs(value) / largest - 1) < 1e-5 else value
        return torch.tensor(value, dtype=dtype, device="cpu").item()
    limits = torch.iinfo(dtype)
    return int(missing) if limits.min <= missing <= limits.max and missing % 1 == 0 else None


def _mask(missing: object, layout: Layout) -> Tensor:
    if not isinstance(missing, Tensor) and np.asarray(missing).dtype == bool:
        missing = torch.from_numpy(np.array(missing))
    if not isinstance(missing, Tensor) or missing.dtype != torch.bool:
        kind = getattr(missing, "dtype", type(missing).__name__)
        raise TypeError(f"missing must be a number or a boolean mask, got {kind}")
    if (mask := layout.arrange_map(missing)) is None:
        raise ValueError(
            f"missing must be a number, or a mask of shape {layout.describe_maps()}, "
            f"got shape {tuple(missing.shape)}"
        )
    return mask


def _limit(x: Tensor) -> float:
    return 1e300 if x.dtype == torch.float64 else 1e34  # Sums and differences need some room.


def _within_limits(x: Tensor) -> bool:
    return all(abs(bound) <= _limit(x) for bound in torch.stack([x.amin(), x.amax()]).tolist())


def _check_values(x: Tensor) -> None:
    if _within_limits(x):
        return
    first = int((widen(x).abs() > _limit(x)).flatten().byte().argmax())
    position = tuple(int(i) for i in np.unravel_index(first, x.shape))
    allowed = f"within ±{_limit(x):g}" if x[position].isfinite() else "finite"
    raise ValueError(
        f"image must be {allowed}, got {x[position].item()} at position {position}; "
        "if that marks no data, pass it as `missing`"
    )


def _from_array(array: np.ndarray) -> tuple[Tensor, Callable[[Tensor], np.ndarray]]:
    if array.dtype.kind not in "uif":
        raise _not_real(array.dtype)
    native = np.dtype(f"{array.dtype.kind}{min(array.dtype.itemsize, 8)}")

    def rebuild(result: Tensor) -> np.ndarray:
        data = result.cpu().numpy().astype(array.dtype, copy=False)
        if not isinstance(array, np.ma.MaskedArray):
            return data
        return np.ma.MaskedArray(data, np.ma.getmask(array).copy(), fill_value=array.fill_value)

    return torch.from_numpy(np.require(np.asarray(array), native, ["C", "A", "W", "E"])), rebuild


def _from_pil(original: Image.Image) -> tuple[Tensor, Callable[[Tensor], Any], Tensor | None]:
    """The colours, the way back, and which of them are fully transparent."""
    image = with_continuous_tones(original)
    array = np.atleast_3d(np.array(image))
    colours = array.shape[2] - (image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX"))
    tensor, to_array = _from_array(array[..., :colours])

    def rebuild(result: Tensor) -> Image.Image:
        merged = np.concatenate([to_array(result), array[..., colours:]], 2, dtype=array.dtype)
        new = Image.frombytes(image.mode, image.size, merged.tobytes())
        new.info.update(image.info)
        return new.convert("HSV") if original.mode == "HSV" else new

    hidden = transparent(array[..., colours:]) & (image.mode != "RGBX")
    return tensor, rebuild, torch.from_numpy(hidden).expand_as(tensor) if hidden.any() else None


def middle_plane(x: Tensor) -> Tensor:
    """(C, H, W) as it is, or the middle slice of (C, D, H, W)."""
    return x if x.ndim == 3 else x[:, x.shape[1] // 2]


def signed(x: Tensor) -> Tensor:
    """The same bits as a type that PyTorch can index."""
    return x.view({1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[x.itemsize])


def take(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """`index_select` for every dtype."""
    return signed(x).index_select(axis, index.to(x.device)).view(x.dtype)


def widen(x: Tensor) -> Tensor:
    """A floating tensor that holds the values of `x` without loss, where the device can."""
    wide = x.element_size() > (4 if x.is_floating_point() else 2) and x.device.type != "mps"
    return x.to(torch.float64 if wide else torch.float32)


def narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Back to `dtype`: rounded and clipped, never wrapped."""
    if dtype.is_floating_point:
        return x.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    least, most = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    top = most if float(most) == most else math.nextafter(most, 0)
    return x.round().clamp(float(least), float(top)).to(dtype)


def by_strips(
    function: Callable[..., Tensor],
    *images: Tensor,
    rows: int = 256,
    margin: int = 0,
    out: Tensor | None = None,
) -> Tensor:
    """Apply `function` to widened strips of `rows` rows, so that no image is widened whole.

    Each strip comes with `margin` more rows on either side, reflected at the border. The results
    are joined along the height, or narrowed into `out`.
    """
    results, last = [], images[0].shape[-2] - 1
    for top in range(0, last + 1, rows):
        strips = [x[..., top : top + rows, :] for x in images]
        if margin:
            end = min(top + rows, last + 1) + margin
            index = torch.arange(top - margin, end, device=images[0].device)
            strips = [take(x, -2, (last - (last - index.abs()).abs()).clamp(min=0)) for x in images]
        result = function(*map(widen, strips))
        if out is None:
            results.append(result)
        else:
            out[..., top : top + rows, :] = narrow(result, out.dtype)
    return torch.cat(results, -2) if out is None else out
