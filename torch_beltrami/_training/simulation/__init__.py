"""The noise that real pictures have, drawn at random for (C, H, W) images in [0, 1]."""

from .dice import Dice
from .kinds import KINDS, choose_kind, simulate

__all__ = ["KINDS", "Dice", "choose_kind", "simulate"]
