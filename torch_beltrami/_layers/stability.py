"""The range of Δt in which each scheme is known to be safe. docs/choosing.md has the evidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .. import _checks

# At unit spacing.
_AOS = (1 + math.sqrt(3)) / 2  # From von Neumann's analysis of a flat image.
GUIDED = 10.0  # With photographs as guides, ripples first grew at 13.
_VOLUME = 100.0  # At this step an edge overshoots to 2.5 times its height, and the flow is chaotic.
# For two and three axes: the Δt from which white noise grows at some β, and how much λ lowers its
# inverse. benchmarks/stability.py measures both.
_NOISE = {2: (25.0, 1.0), 3: (10.0, 0.3)}
_REMEDY = "choose scheme='implicit'"


class Limit(NamedTuple):
    dt: float
    kind: str
    remedy: str = _REMEDY


def explicit_limit(spacing: Sequence[float], lam: float = 0.0, remedy: str = _REMEDY) -> Limit:
    """On a flat image the operator is the Laplacian less 2λ."""
    dt = 1 / (sum(2 / h**2 for h in spacing) + lam)
    return Limit(dt, "the explicit scheme's stability", remedy)


def beltrami_limit(
    scheme: str, spacing: Sequence[float], lam: float | None, is_l2: bool, guided: bool
) -> Limit:
    """The lowest that applies. `lam` is None if it is not known."""
    area, ndim = min(spacing) ** 2, len(spacing)
    if scheme == "explicit":
        return explicit_limit(spacing, (lam or 0.0) * is_l2)
    limits = [Limit(math.inf, "")]
    if scheme in ("douglas", "lod", "aos") and ndim > 1:
        limits += [Limit(_AOS * area, "the aos scheme's stability")] * (scheme == "aos")
        limits += [Limit(GUIDED * area, "a guided step's safe")] * guided
        limits += [Limit(_VOLUME * area, "a volume's safe")] * (ndim == 3)
        dt, share = _NOISE[ndim]
        if lam is not None and (inverse := 1 / (dt * area) - share * lam) > 0:
            limits.append(Limit(1 / inverse, f"the {scheme} scheme's noise-damping"))
    return min(limits)


def check(name: str, dt: float | None, limit: Limit, warned: set[str] | None = None) -> None:
    """Each kind of limit that is not yet in `warned` gets a warning."""
    if dt is None or dt <= limit.dt * (1 + 1e-6) or name + limit.kind in (warned or ()):
        return
    if not torch.compiler.is_compiling():  # The compiler cannot trace a warning.
        text = f"{name}={dt:.4g} is above {limit.kind} limit of {limit.dt:.4g}"
        _checks.warn(f"{text}; lower it or {limit.remedy}")
        (set() if warned is None else warned).add(name + limit.kind)
