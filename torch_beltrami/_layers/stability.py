"""The range of Δt in which each scheme is known to be safe. docs/choosing.md has the evidence."""

import math
from collections.abc import Sequence

import torch

from .. import _checks

# At unit spacing.
_AOS = (1 + math.sqrt(3)) / 2  # From von Neumann's analysis of a flat image.
GUIDED = 10.0  # With photographs as guides, ripples first grew at 13.
_VOLUME = 100.0  # At this step an edge overshoots to 2.5 times its height, and the flow is chaotic.


def check_explicit(name: str, dt: float, spacing: Sequence[float], lam: float = 0.0) -> None:
    """On a flat image the operator is the Laplacian less 2λ."""
    limit = 1 / (sum(2 / h**2 for h in spacing) + lam)
    _check(name, dt, limit, "the explicit scheme's stability", "choose a semi-implicit scheme")


def check_beltrami(
    scheme: str, dt: float, spacing: Sequence[float], lam: float, guided: bool
) -> None:
    area, ndim = min(spacing) ** 2, len(spacing)
    if scheme == "explicit":
        check_explicit("dt", dt, spacing, lam)
    elif scheme == "aos" and ndim == 2:
        _check("dt", dt, _AOS * area, "the aos scheme's stability", "choose scheme='douglas'")
    elif guided and ndim > 1:
        _check("dt", dt, GUIDED * area, "a guided step's safe", "use tb.NonlinearDiffusion")
    elif ndim == 3:
        _check("dt", dt, _VOLUME * area, "a volume's safe", "expect a lasting overshoot at edges")


def _check(name: str, dt: float, limit: float, kind: str, remedy: str) -> None:
    # The compiler cannot trace a warning.
    if not torch.compiler.is_compiling() and dt > limit * (1 + 1e-6):
        _checks.warn(f"{name}={dt:.4g} is above {kind} limit of {limit:.4g}; lower it or {remedy}")
