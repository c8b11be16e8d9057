"""The noise that real pictures have, drawn at random for (C, H, W) images in [0, 1]."""

from .kinds import KINDS, choose_kind, simulate
from .random import Random

__all__ = ["KINDS", "Random", "choose_kind", "simulate"]
