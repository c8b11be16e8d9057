"""Every rule by which an image's values are brought to the range that a filter expects."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._models.net import MAX_SIGMA
from .images import widen
from .summary import Summary

LIMIT = 1e5  # Beyond it, the squares of differences could overflow in float32.
_OTHER_UNITS = 30  # Between the 255 of [0, 1] against 8 bits, and the 16 of a dark 12-bit image.
_DIFFERENCES_IN_RANGE = 30  # The range of a training picture, in its median neighbour differences.


def nominal_range(x: Tensor, data_range: float | None = None) -> float:
    """The span from black to white, as the type and the largest values suggest it."""
    if data_range is not None:
        return _checks.number("data_range", data_range)
    if x.dtype == torch.uint8:
        return 255.0
    low, high = torch.stack(torch.aminmax(widen(x))).tolist()
    if x.dtype == torch.uint16:
        return next(2.0**bits - 1 for bits in (8, 10, 12, 14, 16) if high < 2**bits)
    # Noise takes a floating image in [0, 1] some way beyond it.
    return 1.0 if high - low < (4 if x.is_floating_point() else 1) else high - low


def conversion(
    dtype: torch.dtype, span: float, usual_type: torch.dtype, usual_span: float
) -> float:
    """How many times larger an image's units are than the usual ones of its data set.

    A dark image has a small range in the same units, so a range alone says little. Integers are in
    other units if just one of the two has 8 bits, and other types if they are very far off.
    """
    factor, floating = span / usual_span, dtype.is_floating_point or usual_type.is_floating_point
    if not floating and (dtype == usual_type or torch.uint8 in (dtype, usual_type)):
        return 1.0 if dtype == usual_type else factor
    return 1.0 if 1 / _OTHER_UNITS < factor < _OTHER_UNITS else factor


class Units(NamedTuple):
    """Filters see (image − offset)/scale. Each is a number, or a tensor with one per channel."""

    offset: float | Tensor
    scale: float | Tensor
    limit: float | None = None
    """The largest size that a filter sees."""

    @property
    def scale_on_cpu(self) -> Tensor:
        scale = self.scale.cpu() if isinstance(self.scale, Tensor) else self.scale
        return torch.as_tensor(scale, dtype=torch.float64, device="cpu")

    def times(self, factor: float) -> "Units":
        return self._replace(offset=factor * self.offset, scale=factor * self.scale)

    def apply(self, piece: Tensor, like: Tensor) -> Tensor:
        """As a batch of one, with the dtype and device of `like`."""
        x = (widen(piece) - self.offset) / self.scale
        x = x if self.limit is None else x.clamp_(-self.limit, self.limit)
        return x.to(like.dtype).to(like.device)[None].contiguous()

    @classmethod
    def for_layer(cls, image: Tensor, data_range: float | None) -> "Units":
        """The nominal range, unless the data fill too little of it."""
        nominal = nominal_range(image, data_range)
        low, high = Summary.of(image).quantiles(0.001, 0.999)
        # Integers show their depth by their largest value; floats in [0, 1] may be a dull picture.
        little = nominal / (12 if image.is_floating_point() else 4)
        if data_range is None and image.dtype != torch.uint8 and 0 < high - low < little:
            return cls(low, high - low)
        return cls(low if abs(low) > 4 * nominal else 0.0, nominal)

    @classmethod
    def for_blind_network(cls, summary: Summary, gains: Tensor | None = None) -> "Units | None":
        """Such a network needs only values that float32 holds well. None if the image is flat."""
        reference = summary if gains is None else summary[[int(gains.argmax())]]
        scale = _DIFFERENCES_IN_RANGE * reference.median_difference
        if gains is None:
            return cls(summary.quantiles(0.5)[0], scale, LIMIT) if scale else None
        middles = gains.new_tensor([channel.quantiles(0.5) for channel in summary.each()])
        return cls(middles[..., None], scale * gains, LIMIT)

    @classmethod
    def for_white_noise(cls, summary: Summary, sigma: float, data_range: float | None) -> "Units":
        """For a network that is given σ, which must not exceed what it was trained on."""
        return cls.spanning(summary.scene_range(sigma), data_range, sigma / MAX_SIGMA)

    @classmethod
    def spanning(
        cls, bounds: tuple[float, float], data_range: float | None, least: float, flat: float = 1.0
    ) -> "Units":
        """Maps `bounds` to [0, 1], at a scale of `least` or more. In place of zero it is `flat`."""
        return cls(bounds[0], max(data_range or bounds[1] - bounds[0], least) or flat, LIMIT)
