"""The constants of the fused steps, in the form that every kernel takes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

SCHEMES = ("explicit", "lod", "aos", "douglas")
"""Those of the hand-written step."""
EXPLICIT, LOD, AOS, DOUGLAS = range(4)
ITERATIONS = 3
"""Of conjugate gradients, in an implicit step."""
TINY = 1e-36
"""Under the root of a norm, it gives equal neighbours a gradient of zero."""


def pivot_floor(dtype: torch.dtype) -> float:
    """The share of a diagonal entry of the metric below which its pivot is mere rounding."""
    return 8 * torch.finfo(dtype).eps


def least_dt(dtype: torch.dtype) -> float:
    """A backward pass divides by Δt. Where that is zero, it takes the limit from this far above."""
    return 1e-10 if dtype == torch.float32 else 1e-50


def least_square(dtype: torch.dtype) -> float:
    """Below this, an inner product of conjugate gradients has converged to nothing."""
    return torch.finfo(dtype).tiny ** 0.75


class Settings(NamedTuple):
    scheme: int
    central: bool
    theta: float
    scale_x: float  # 1/(2hx²)
    scale_y: float  # 1/(2hy²)
    scale_xy: float  # 1/(4 hx hy)
    floor: float
    least_dt: float
    eps: float  # Charbonnier's, or zero for L2.


def make_settings(
    dtype: torch.dtype,
    backward: bool,
    mask: object,
    spacing: Sequence[float],
    periodic: Sequence[bool],
    scheme: str,
    stencil: str,
    eps: float,
) -> Settings | None:
    """For the hand-written 2-D step, or None if that does not serve."""
    if len(spacing) != 2 or mask is not None or any(periodic) or scheme not in SCHEMES:
        return None
    hy, hx = spacing
    return Settings(
        scheme=SCHEMES.index(scheme),
        central=stencil == "central",
        theta=1.0 if scheme == "aos" else 0.5,
        scale_x=0.5 / hx**2,
        scale_y=0.5 / hy**2,
        scale_xy=0.25 / (hx * hy),
        floor=pivot_floor(dtype),
        least_dt=least_dt(dtype) if backward else 0.0,
        eps=eps,
    )
