"""Between encoded values and linear light, where one is white in both."""

import torch
from torch import Tensor

from ... import _checks

Gamma = float | str
"""An exponent, or "srgb"."""

_TOE, _TOE_SLOPE, _OFFSET, _EXPONENT = 0.04045, 12.92, 0.055, 2.4  # From IEC 61966-2-1.


def checked(gamma: object) -> Gamma | None:
    """None if the values are linear."""
    if isinstance(gamma, str):
        if gamma.lower() != "srgb":
            raise ValueError(f"gamma must be a number above 0, 'srgb' or None, got {gamma!r}")
        return "srgb"
    return None if gamma is None or _checks.number("gamma", gamma) == 1 else float(gamma)  # type: ignore[arg-type]


def decode(x: Tensor, gamma: Gamma) -> Tensor:
    """Noise may take values below zero, and those keep their sign."""
    size = x.abs()
    if not isinstance(gamma, str):
        return size.pow_(gamma).copysign_(x)
    curve = ((size + _OFFSET) / (1 + _OFFSET)).pow_(_EXPONENT)
    return torch.where(size <= _TOE, size / _TOE_SLOPE, curve).copysign_(x)


def encode(x: Tensor, gamma: Gamma) -> Tensor:
    size = x.abs()
    if not isinstance(gamma, str):
        return size.pow_(1 / gamma).copysign_(x)
    curve = size.pow(1 / _EXPONENT).mul_(1 + _OFFSET).sub_(_OFFSET)
    return torch.where(size <= _TOE / _TOE_SLOPE, size * _TOE_SLOPE, curve).copysign_(x)


def linear_deviation(sigma: float, x: Tensor, gamma: Gamma) -> float:
    """What a deviation of the encoded samples `x` is in linear light, as a root mean square."""
    spread = (decode(x + sigma, gamma) - decode(x - sigma, gamma)) / 2
    return spread.square().mean().sqrt().item()
